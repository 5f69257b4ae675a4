"""Tuning: heuristics that turn a chain's early draws into a kernel. A mistake here costs only speed.

A *tuner* moves the chain while it learns, and its `freeze` returns the kernel and a report.

    tuner       the ordinary tuner, and the order in which its parts learn
    searching   an ordinary tuner that also searches for other modes
    multimodal  an ordinary tuner in each of several modes
    emulating   a tuner that works on an emulator of the black boxes, which `annealing` trains
    tempering   a tuner that also builds a ladder of temperatures
    always      the algorithm of Vihola (2012), whose adaptation never stops

A tuner runs the kernels' own compiled stages, and adds its own between them (`chain`).

These terms recur throughout the package:

    S           the triangular factor of the random walk's proposal, y = x + S u
    the rule    the update of S after each random-walk step (`rules`), by default Robust Adaptive Metropolis
    member      a row of a chain's state: one group of a grouped block, one level of a ladder, or the only row
    iteration   one proposal and its decision. A *draw* is the last of several iterations
    call        one evaluation of the user's Python function, which is also named the *solver* or *black box*
"""
