"""Radial basis functions: the regressor for few inputs, which needs few calls."""
