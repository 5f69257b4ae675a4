"""Robust Adaptive Metropolis for PyMC: ``pm.sample(step=RAM())``."""

from . import targets
from ._blackbox.decorator import black_box
from ._results.plots import plot_adaptation, plot_proposal
from ._results.proposal import proposal_cov
from ._run.cluster import sample_on
from ._run.resume import resume
from ._run.until import sample_until
from ._steps.auto import auto_blocks
from ._steps.comparators import AM, ASM, ASWAM
from ._steps.ram import RAM
from ._steps.tempered import TemperedRAM

__all__ = [
    "AM",
    "ASM",
    "ASWAM",
    "RAM",
    "TemperedRAM",
    "auto_blocks",
    "black_box",
    "plot_adaptation",
    "plot_proposal",
    "proposal_cov",
    "resume",
    "sample_on",
    "sample_until",
    "targets",
]
