"""How a kernel with no emulator serves a run that counts its calls."""

from dataclasses import replace

import numpy as np

from .._kernels.metropolis import Metropolis
from .._kernels.multimodal import Multimodal
from .._kernels.prefetching import Prefetching
from .._kernels.tpcn import AFRESH
from .options import TuningOptions
from .report import Kernel

_SHORTER = 3  # times, since the iterations that thinning leaves out would still add to the ESS
_FEWEST_DRAWS = 100  # of each chain, for which a budget must do
_FULL_LENGTH = 0.9  # of a t-pCN move


def shortened(kernel: Metropolis, options: TuningOptions) -> Metropolis:
    """With the iterations of a draw in a run that goes on for as long as it needs to, or can."""
    economy, iterations = options.economy, kernel.iterations
    if not economy.is_shared or options.thinning == "fixed":
        return kernel
    if options.thinning == "measured" and not isinstance(kernel, Multimodal):
        iterations //= _SHORTER
    return replace(
        kernel, iterations=int(np.clip(economy.calls / economy.chains / _FEWEST_DRAWS, 1, iterations or 1))
    )


def in_batches(kernel: Metropolis, options: TuningOptions, size: int | None = None) -> Kernel:
    """A batch has so many evaluations, or by default one chain's share of the workers."""
    size = size or options.economy.share
    if not options.has_batches or size < 2:
        return kernel
    if (law := kernel.tpcn) and not isinstance(kernel, Multimodal) and law.length[0] > _FULL_LENGTH:
        kernel = replace(kernel, tpcn=law._replace(length=np.full(1, AFRESH)))
    return Prefetching(kernel, size, not options.is_conditional)
