"""Annealed training: from a starting point to an emulator of the posterior, with true calls in rounds.

    course               the order of the stages, including the search and the climbs from `modes`
    conditional          that order for a block beside other blocks
    emulated_population  points that are tempered ("cooled") from the prior to the posterior on the emulator
    rounds               the loop: move the points, call the solver at some, and fit again
    first_calls          the calls with which the emulator begins to be refined around a peak
    budget               how `max_calls` is shared out
    surrogate_chain      an ordinary tuning on the emulator, for a surrogate that has no gradient
    recall               the reuse of an earlier run's calls
    smoothed             the emulator as the climbs see it, if the solver is noisy
    kept_kernel          the kernel for the kept draws

The population and the rounds know the emulator only through the protocol of surrogates.
"""
