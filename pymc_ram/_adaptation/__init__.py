"""Tuning: heuristics that turn a chain's early draws into a kernel. A mistake here costs only speed.

A *tuner* moves the chain while it learns, and its `freeze` returns the kernel and a report.

    tuner       the ordinary one, and the order in which its parts learn
    searching   the same, with a search for other modes
    multimodal  an ordinary one in each of several modes
    emulating   one that tunes on an emulator of the black boxes, which `annealing` trains
    tempering   one that also builds a ladder
    always      the paper's algorithm, whose rule stays on

It runs the kernels' own compiled stages, and adds its own between them (`chain`).
"""
