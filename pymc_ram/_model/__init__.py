"""From a PyMC model to compiled log densities: its blocks, its groups and its interweaving moves."""
