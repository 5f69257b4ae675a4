"""Fitting the triangular map of `_kernel.curve` to a chain's points, by least squares. `fit` is the way in.

Arrays have the point as their last axis.
"""
