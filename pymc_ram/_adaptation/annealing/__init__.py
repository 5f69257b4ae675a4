"""Annealed training: from a starting point to an emulator of the posterior, with true calls in rounds.

    emulated_population  points that cool from the prior to the posterior on the emulator
    metric               their shape, for Hamiltonian moves
    rounds               the loop: move the points, call the solver at some, and fit again
    first_calls          the calls with which refining begins
    course               the order of those, after a search of the prior and with climbs, from `modes`
    budget               how `max_calls` is shared out
    surrogate_chain      an ordinary tuning on the emulator, for a surrogate that has no gradient
    recall               what an earlier run's calls save
    smoothed             the emulator as the climbs see it, if the solver is noisy
    kept_kernel          the kernel for the kept draws

The population and the rounds know the emulator only through the protocol of surrogates.
"""
