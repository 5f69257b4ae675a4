"""A solver inside a hierarchy.

calls    the places where the model calls it, and the one Op that stands for them all
socket   what answers that Op in a block: an emulator, given outputs, or the solver
subjects which of the solver's inputs belong to which subject
solver   making true calls, but none whose result is known
"""
