"""Robust Adaptive Metropolis for PyMC: sampling without gradients, for models with costly solvers.

`RAM` is the step method for most models. `auto_blocks` builds the steps for a hierarchical model, and
`TemperedRAM` tempers one that has very many modes. `black_box` makes a Python function part of a model, and
`evidence` compares models.

`sample_until` draws until the chains have converged, `sample_on` runs them on a cluster, and `resume` adds
draws to a finished run. `proposal_cov`, `plot_adaptation`, `plot_proposal` and `plot_emulator` show what
tuning has learned.

`AM`, `ASM`, `ASWAM` and `targets` are the other algorithms and the test models of Vihola (2012).

Examples
--------
>>> import pymc as pm
>>> from pymc_ram import RAM
>>> with pm.Model():
...     pm.Laplace("y", pm.Normal("level"), pm.HalfNormal("spread"), observed=[0.1, 0.4, 0.9])
...     idata = pm.sample(step=RAM(), chains=2, cores=1)
"""

from . import targets
from ._blackbox.decorator import black_box
from ._evidence.estimate import evidence
from ._results.emulator_plot import plot_emulator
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
    "evidence",
    "plot_adaptation",
    "plot_emulator",
    "plot_proposal",
    "proposal_cov",
    "resume",
    "sample_on",
    "sample_until",
    "targets",
]
