"""Robust Adaptive Metropolis for PyMC: ``pm.sample(step=RAM())``."""

from ._steps.ram import RAM

__all__ = ["RAM"]
