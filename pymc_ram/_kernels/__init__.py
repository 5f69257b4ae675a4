"""Exact transitions. A kept draw is right if this package and the model's log density are.

The log density is the job of `_model`: `block` keeps it fresh when other blocks move, `noisy` keeps a random
estimate, `groups` checks that it factorises, and `interweaving` adds a Jacobian.

A kernel is plain data, which tuning returns and nothing changes afterwards. All that differs from one chain
to the next is in a `Chain`. Nothing here knows of tuning or of PyMC. Read it in this order:

    state       what a chain holds
    target      the log density
    metropolis  the kernel, and its accept-or-reject step
    walk, tpcn, transport, mixture, domain    its proposals, and the choice among them
    differences, hamiltonian    two more proposals, for a chain on a surrogate
    map_mixture, multimodal    a kernel and its proposals for several modes
    groups, tempering    two ways to move several points at once
    darting     moves between the modes of each group
    chain       running the compiled stages, on a density that may change with other blocks
    surrogate   a second chain, on a cheap stand-in for the target
    delayed     delayed acceptance of the surrogate chain's moves
    multiproposal    correcting those moves with many true evaluations at once
    prefetching    evaluating an ordinary chain's future proposals in batches
    scan        a Gibbs scan over blocks
    population    a Gibbs scan on emulators of a solver for each subject

The one kernel that is not exact is `approximate`, which runs only with `exact=False`.

The letters are those of Vihola (2012):

    x, y   the current and the proposed point, in d dimensions
    u      a spherically symmetric random vector, so that a random walk has y = x + S u
    S      the walk's lower-triangular factor
    alpha  the acceptance probability

The first axis of most arrays is the batch axis, and `g` indexes its *members*. Each has its own x, its own
proposal and its own decision. An ordinary chain has one member, a block with groups has one for each
group, and a tempered chain has one for each level.

The target density is pi, and a surrogate for it is pi*. A proposal's *correction* is the Hastings term log
q(x | y) - log q(y | x). Differences of log densities are in nats.
"""
