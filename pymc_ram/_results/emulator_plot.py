"""`plot_emulator`, which shows the emulator's errors at calls that it was not fitted to."""

from typing import TYPE_CHECKING

import numpy as np

from .. import _compat
from .._compat import Run
from . import stored_emulator
from .blocks import blocks_of
from .plots import grid

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _held_out(idata: Run) -> list[np.ndarray]:
    """For each emulated block, return the emulated and the true log densities of its held-out calls."""
    for block in blocks_of(idata):
        if (annex := block.states[0].annexes["emulator"].content) and stored_emulator.is_approximate(annex):
            return [annex["held_out"]]
    statistics, names = _compat.groups_of(idata)["sample_stats"], ("proposal_emulated_lp", "proposal_lp")
    if not all(name in statistics for name in names):
        return []
    count = statistics.sizes["chain"] * statistics.sizes["draw"]
    pairs = np.array(
        [statistics[name].transpose("chain", "draw", ...).values.reshape(count, -1) for name in names]
    )
    return [pair for pair in np.moveaxis(pairs, 2, 0) if np.isfinite(pair).any()]


def plot_emulator(
    idata: Run, *, ax: "Axes | np.ndarray | None" = None, figsize: tuple[float, float] | None = None
) -> np.ndarray:
    """Plot the emulator's error at true calls that it was not fitted to.

    Each point is one call. Its height is the true log density less the emulated one, and the posterior's
    tails lie to the left. Errors below about 0.3 cost an exact run little. A point far above zero is a place
    that the emulator undervalues, which an exact run is slow to explore and an approximate run leaves out.

    The calls are those that checked the kept draws' proposals. With ``exact=False``, they are those that
    measured the approximation's error.

    Parameters
    ----------
    idata : arviz.InferenceData or xarray.DataTree
        A run that had an emulator.
    ax : matplotlib Axes or array of them, optional
        The axes to draw on, with one for each emulated block. By default, a new figure is made.
    figsize : (float, float), optional
        The size of a new figure, in inches.

    Returns
    -------
    numpy.ndarray of matplotlib Axes
        One row for each emulated block.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> from pymc_ram import RAM, black_box, plot_emulator
    >>> decay = black_box(shape=3)(lambda rate: np.exp(-rate * np.arange(1, 4)))
    >>> with pm.Model():
    ...     pm.Normal("y", decay(pm.LogNormal("rate")), 0.1, observed=[0.6, 0.4, 0.2])
    ...     idata = pm.sample(step=RAM(), chains=2, cores=1)
    >>> plot_emulator(idata).shape
    (1, 1)
    """
    if not (pairs := _held_out(idata)):
        raise ValueError("The run records no calls that checked an emulator.")
    axes = grid(ax, (len(pairs), 1), figsize or (6.5, 0.4 + 3.4 * len(pairs)))
    for (emulated, true), (each,) in zip(pairs, axes, strict=True):
        is_valid, failures = np.isfinite(emulated) & np.isfinite(true), int(np.sum(true == -np.inf))
        errors = true[is_valid] - emulated[is_valid]
        each.axhline(0, color="k", lw=1)
        each.scatter(emulated[is_valid], errors, s=8, alpha=0.5, linewidths=0, rasterized=True)
        title = f"{len(errors):,} held-out calls, with a median error of {np.median(np.abs(errors)):.2g}"
        each.set(
            xlabel="emulated log density",
            ylabel="true less emulated log density",
            title=title + f"\n{failures:,} more failed or were ruled out" * bool(failures),
        )
    return axes
