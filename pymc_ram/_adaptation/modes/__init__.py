"""Finding where the posterior lies. Arrays have the point as their first axis.

prior, search         draws of the whole prior, as many as a solver's outputs require
population            points that cool from the prior to the posterior
screen, peaks         where climbs begin, on a compiled density and among a solver's calls
climb, local, newton  the way to one peak
distinct, ways        which peaks are separate modes
check                 all of these for a chain that has no emulator
by_group, ascent      the same for each group of a hierarchy
"""
