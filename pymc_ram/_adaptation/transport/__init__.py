"""Fitting a transport map to a chain's points, by least squares. `adaptation` says when, and `fit` how.

`_kernels.transport` defines the map, with its slots and terms. A *neck* is the narrow end of a funnel.
In the fit, the last axis of an array runs over the points.
"""
