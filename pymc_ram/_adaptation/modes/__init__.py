"""Finding the posterior's modes. Arrays have the point as their first axis.

    prior, search         draws of the whole prior, as many as a solver's outputs require
    population            points that are tempered from the prior to the posterior
    screen, peaks         picking starts for climbs, on a compiled density and among a solver's calls
    climb, local, newton  one climb to a peak
    distinct, ways        deciding which peaks are separate modes
    check                 the whole search, for a chain that has no emulator
    by_group, ascent      the search for the modes of each group of a hierarchy

A "call" is one true evaluation, a "climb" is a local maximisation, and an "end" is where a climb stopped.
A mode's "mass" is its Laplace estimate, and differences of log densities and log masses are in nats.
"""
