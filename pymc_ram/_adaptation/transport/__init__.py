"""Fitting a transport map to a chain's points, by least squares. `adaptation` says when, and `fit` how.

Arrays have the point as their last axis.
"""
