"""Exact transitions. A kept draw is right if this package and the model's log density are.

The density's side of that is in `_model`: `block` keeps it fresh when other blocks move, `noisy` keeps a
random estimate, `groups` checks that it factorises, and `interweaving` adds a Jacobian.

A kernel is plain data, which tuning returns and nothing changes afterwards. All that differs from one chain
to the next is in a `Chain`. Nothing here knows of tuning or of PyMC. Read it in this order:

    state       what a chain holds
    target      the log density
    metropolis  the kernel, and its accept-or-reject step
    walk, tpcn, transport, mixture, domain    its proposals, and the choice among them
    differences, hamiltonian    two more, for a chain on a surrogate
    map_mixture, multimodal    the same for several modes
    groups, tempering    two ways to move several points at once
    darting     moves between the modes of each group
    chain       running the compiled stages, on a density that may change with other blocks
    surrogate   a second chain, on a cheap stand-in for the target
    delayed     delayed acceptance of its moves
    multiproposal    the same with many true evaluations at once
    scan        a Gibbs scan over blocks
    population    the same on emulators of a solver for each subject

The one kernel that is not exact is `approximate`, which runs only with `exact=False`.

The letters are those of Vihola (2012):

    x, y   the current and the proposed point, in d dimensions
    u      a spherically symmetric random vector, so that a random walk has y = x + S u
    S      the walk's lower-triangular factor
    alpha  the acceptance probability

The first axis of most arrays is the batch axis, and `g` indexes its *members*. Each has its own x, its own
proposal and its own decision. An ordinary chain has one member, a block with groups has one for each
group, and a tempered chain has one for each level.
"""
