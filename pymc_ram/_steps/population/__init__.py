"""A Gibbs scan whose blocks share a solver that is called, and emulated, for each subject of a population.

scan    the blocks as the kernel sees them: on the emulators, on the solver, or on held outputs
oracle  the further operations on those blocks that tuning needs
modes   the search for each subject's modes
life    a chain's way from its start, through tuning, to its kept draws
state   what each chain stores about the solver and its emulators
"""
