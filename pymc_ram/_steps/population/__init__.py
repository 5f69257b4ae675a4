"""A Gibbs scan whose blocks share a population's solver.

scan    the blocks as the kernel needs them, on the emulators, on the solver or on held outputs
oracle  the same as tuning needs them
modes   the search for each subject's modes
life    a chain's way from its start, through tuning, to its kept draws
state   what a chain holds meanwhile
"""
