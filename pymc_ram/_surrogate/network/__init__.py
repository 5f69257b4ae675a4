"""A small neural network: the regressor for many inputs and many calls."""
