"""Robust Adaptive Metropolis for PyMC: ``pm.sample(step=RAM())``."""

from . import targets
from ._steps.comparators import AM, ASM, ASWAM
from ._steps.ram import RAM

__all__ = ["AM", "ASM", "ASWAM", "RAM", "targets"]
