"""Population models: hierarchies in which a solver is run on the effects of each subject.

calls     the places where the model calls the solver, and the one Op that stands for them all
socket    what answers that Op in a block: an emulator, given outputs, or the solver
subjects  which of the solver's inputs belong to which subject
solver    making true calls, except those whose results are known
density   the log density of the block that holds the subjects' effects
gathering vectorising the many small graphs around the calls
placing   finding the effects that give the solver certain inputs
"""
