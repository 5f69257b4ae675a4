"""Adjusting a kernel with no emulator to a run that counts the solver's calls, or makes them in batches."""

from dataclasses import replace

import numpy as np

from .._kernels.metropolis import Metropolis
from .._kernels.multimodal import Multimodal
from .._kernels.prefetching import Prefetching
from .._kernels.tpcn import AFRESH
from .options import TuningOptions
from .report import Kernel

_SHORTER = 3  # divides a draw's iterations, since those that thinning leaves out would still add to the ESS
_FEWEST_DRAWS = 100  # draws of each chain, for which a budget of calls must suffice
_FULL_LENGTH = 0.9  # the t-pCN length above which a batch proposes independent draws instead


def shortened(kernel: Metropolis, options: TuningOptions) -> Metropolis:
    """Return the kernel with fewer iterations in a draw, for a run that draws until it has enough."""
    economy, iterations = options.economy, kernel.iterations
    if not economy.is_shared or options.thinning == "fixed":
        return kernel
    if options.thinning == "measured" and not isinstance(kernel, Multimodal):
        iterations //= _SHORTER
    return replace(
        kernel, iterations=int(np.clip(economy.calls / economy.chains / _FEWEST_DRAWS, 1, iterations or 1))
    )


def in_batches(kernel: Metropolis, options: TuningOptions, size: int | None = None) -> Kernel:
    """Return a kernel that prefetches `size` evaluations at once, if the block can use batches.

    By default, `size` is one chain's share of the workers.
    """
    size = size or options.economy.share
    if not options.has_batches or size < 2:
        return kernel
    if (law := kernel.tpcn) and not isinstance(kernel, Multimodal) and law.length[0] > _FULL_LENGTH:
        kernel = replace(kernel, tpcn=law._replace(length=np.full(1, AFRESH)))
    return Prefetching(kernel, size, not options.is_conditional)
