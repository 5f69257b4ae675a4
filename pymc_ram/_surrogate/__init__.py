"""The emulator of a block's black boxes: its formula, its fit, its judging, and where to call next.

It sees the model through an `Oracle`, and knows of no chain. Arrays have the point as their first axis, and
"by output" says that an axis has one entry for each output. Differences of log densities are in nats.
The package uses these words:

    box         a black box: a function in the user's Python, also called the solver
    call        one evaluation of the true log density, with the outputs that the boxes gave
    inputs      as a rule, the indices of the block's coordinates that the boxes depend on
    others      the values that other Gibbs blocks feed to the boxes
    surrogate   a fitted function that predicts the outputs
    emulator    the log density that results when the model reads predicted outputs
    features    the variables that a surrogate regresses on, which are made of the inputs and the others
    loads       the coefficients of a vector of outputs in a low-dimensional basis
    anchors     the calls whose outputs make that basis
    nodes       the calls that a surrogate was fitted to
    member      one subject's part in the emulator of a population
    round       one step of training: a set of new calls, and then a new fit
    level       the typical log density of the posterior's draws
    plausible   said of a call whose log density is not far below the level

A place is *undervalued* if its emulated log density is far below the true one.
"""
