"""An emulator for each subject of a population, as a function of that subject's inputs to the solver."""
