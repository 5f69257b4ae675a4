"""Annealed training: from a starting point to an emulator of the posterior, with true calls in rounds.

    prior, search       draws of the whole prior, as many as the solver's outputs require
    first_calls         the calls with which refining begins
    starts              where the chains that share an emulator begin
    population, metric  points that cool from the prior to the posterior on the emulator
    rounds              the loop: move the points, call the solver at some, and fit again
    course              the order of those, with climbs from the calls that the emulator does not explain
    budget              how `max_calls` is shared out
    surrogate_chain     an ordinary tuning on the emulator, for a surrogate that has no gradient
    recall              what an earlier run's calls save
    kept_kernel         the kernel for the kept draws

The population and the rounds know the emulator only through the protocol of surrogates.
"""
