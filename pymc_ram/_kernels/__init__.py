"""The Metropolis loop and its parts: arrays in, arrays out.

The kernel uses the letters of Vihola (2012):

x, y   the current and the proposed point, in d dimensions
u      a spherically symmetric random vector, so that y = x + S u
S      the proposal's lower-triangular factor
alpha  the acceptance probability min(1, pi(y) / pi(x))
eta    the gain of the adaptation

The loop moves several *lanes* in step, each with its own x and S. An ordinary chain has one lane,
a block with groups has one per group, and a tempered chain has one per level. `g` indexes lanes.
"""
