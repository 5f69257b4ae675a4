"""Plots of what tuning has learned. Like ArviZ's, they take `ax` and `figsize`, and return their axes."""

import warnings
from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np
from scipy.ndimage import uniform_filter1d

from .. import _compat
from .._compat import Run
from .._kernels.transport import TransportMap
from . import record
from .blocks import StoredBlock, block_holding, blocks_in, blocks_of, coords_of, owners
from .stored_modes import map_of, modes_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Grid: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | None"

_MOST_COORDINATES = 6  # the most coordinates that `plot_proposal` shows
_RADIUS = 2.0  # the radius of a transport map's outline, in standard deviations of the latent space


def grid(ax: Grid, shape: tuple[int, int], figsize: tuple[float, float]) -> np.ndarray:
    if ax is not None:
        if (given := np.array(ax, object)).size != shape[0] * shape[1]:
            raise ValueError(f"`ax` must hold {shape[0]} by {shape[1]} axes, not {given.size}.")
        return given.reshape(shape)
    import matplotlib.pyplot as plt  # slow to import, and workers never plot

    return np.asarray(plt.subplots(*shape, figsize=figsize, squeeze=False, layout="constrained")[1])


def _title(block: StoredBlock) -> str:
    try:
        return block.layout.summary + f", carrying {', '.join(block.carried)}" * bool(block.carried)
    except ValueError:  # the run is too short to hold the block's header
        return block.name


def plot_adaptation(idata: Run, *, ax: Grid = None, figsize: tuple[float, float] | None = None) -> np.ndarray:
    """Plot each chain's acceptance rate and the scale of its proposal, draw by draw.

    Use it to see whether tuning was long enough. By draw 0, the acceptance rate should be near its target,
    which is dashed, and the scale should have stopped drifting. Tuning is shown at negative draws if the run
    was made with ``discard_tuned_samples=False``.

    Parameters
    ----------
    idata : arviz.InferenceData or xarray.DataTree
        A run that this package's steps have drawn.
    ax : array of matplotlib Axes, optional
        The axes to draw on, with two for each block. By default, a new figure is made.
    figsize : (float, float), optional
        The size of a new figure, in inches.

    Returns
    -------
    numpy.ndarray of matplotlib Axes
        One row for each block, with the acceptance rate on the left and the scale on the right.

    Examples
    --------
    >>> import pymc as pm
    >>> from pymc_ram import RAM, plot_adaptation
    >>> with pm.Model():
    ...     pm.Laplace("y", pm.Normal("level"), pm.HalfNormal("spread"), observed=[0.1, 0.4, 0.9])
    ...     idata = pm.sample(step=RAM(), chains=2, cores=1, discard_tuned_samples=False)
    >>> plot_adaptation(idata).shape
    (1, 2)
    """
    blocks, groups = blocks_of(idata), _compat.groups_of(idata)
    warmups = (
        {b.name: b for b in blocks_in({"sample_stats": groups["warmup_sample_stats"]})}
        if "warmup_sample_stats" in groups
        else {}
    )
    chains = groups["sample_stats"]["chain"].values
    axes = grid(ax, (len(blocks), 2), figsize or (10, 0.4 + 2.8 * len(blocks)))
    for block, (left, right) in zip(blocks, axes, strict=True):
        parts = [warmups[block.name], block] if block.name in warmups else [block]
        count, acceptance, target, scale = (
            np.hstack([part.column(name) for part in parts])
            for name in ("draw", "acceptance", "target", "scale")
        )
        draw = count - block.column("draw")[:, :1]
        smooth = uniform_filter1d(acceptance, max(1, draw.shape[1] // 30), axis=1)
        for i, chain in enumerate(chains):
            left.plot(draw[i], smooth[i], color=f"C{i}", lw=1, label=f"chain {chain}")
            right.plot(draw[i], scale[i], color=f"C{i}", lw=1)
        if np.isfinite(target).any():
            left.axhline(np.nanmean(target), color="k", ls="--", lw=1, label="target")
        left.set(ylabel="acceptance rate (running mean)", ylim=(0, 1))
        right.set(ylabel="proposal scale", yscale="log")
        for each in (left, right):
            each.set(title=_title(block), xlabel="draw")
            if draw.min() < 0:
                each.axvspan(draw.min(), 0, color="0.93", zorder=0, label="tuning")
    axes[0, 0].legend(fontsize="small", ncols=3)
    return axes


class _Coordinate(NamedTuple):
    """One unconstrained coordinate to plot: index `at` of one member (group) of a block."""

    block: StoredBlock
    member: int
    at: int
    label: str

    def draws(self) -> np.ndarray:
        return record.positions(self.block.rows, self.block.layout)[:, :, self.member, self.at]

    def shapes(self, other: "_Coordinate", chain: int) -> Iterator["_Shape"]:
        """Yield a chain's proposal in the plane of this coordinate and `other`, with one shape per mode."""
        saved, at = self.block.states[chain], [self.at, other.at]
        is_joint = self.block is other.block and self.member == other.member
        for mode in modes_of(saved) if is_joint else ():
            yield _Shape(mode.centre[at], mode.S[at] @ mode.S[at].T, mode.transport)
        if not (is_joint and modes_of(saved)):
            first, second = (each.block.states[chain].S[each.member, each.at] for each in (self, other))
            covariance = first @ second if is_joint else 0.0
            cov = np.array([[first @ first, covariance], [covariance, second @ second]])
            centre = np.nanmedian([self.draws()[chain], other.draws()[chain]], axis=1)
            yield _Shape(centre, cov, map_of(saved) if is_joint else None)


class _Shape(NamedTuple):
    """A proposal in the plane of two coordinates: its centre, 2 by 2 covariance and any transport map."""

    centre: np.ndarray
    cov: np.ndarray
    transport: TransportMap | None


def _coordinates(idata: Run, var_names: str | Sequence[str] | None) -> list[_Coordinate]:
    blocks, coords = owners(blocks_of(idata)), coords_of(idata)
    every = []
    for block in blocks:
        layout = block.layout
        slots = [slot for slot in layout.slots for _ in range(slot.size // layout.members)]
        labels = layout.labels(coords)
        for member, group in enumerate(layout.group_labels(coords)):
            for at, (slot, label) in enumerate(zip(slots, labels, strict=True)):
                shown = f"{label} ({layout.groups} {group})" if layout.groups else label
                every.append(
                    ({slot.variable, slot.name, label, shown}, _Coordinate(block, member, at, shown))
                )
    wanted = [var_names] if isinstance(var_names, str) else var_names
    for name in wanted or ():
        if not any(name in names for names, _ in every):
            block_holding(blocks, name)  # raises, and lists what there is
    chosen = [coordinate for names, coordinate in every if not wanted or not names.isdisjoint(wanted)]
    if len(chosen) > _MOST_COORDINATES:
        message = f"Showing {_MOST_COORDINATES} of {len(chosen)} coordinates. Choose others with `var_names`."
        warnings.warn(message, stacklevel=3)
    return chosen[:_MOST_COORDINATES]


def plot_proposal(
    idata: Run,
    var_names: str | Sequence[str] | None = None,
    *,
    ax: Grid = None,
    figsize: tuple[float, float] | None = None,
) -> np.ndarray:
    """Plot each chain's proposal over its draws, for each pair of parameters.

    An ellipse shows the size and the shape of the random walk's steps. It is the contour of `proposal_cov` at
    two standard deviations, about the chain's median. If the chain has learned a transport map, a dashed line
    shows the shape that the map gives the posterior, also at two standard deviations. A chain that moves
    between several modes has these for each mode. Everything is on the unconstrained scale.

    Parameters
    ----------
    idata : arviz.InferenceData or xarray.DataTree
        A run that this package's steps have drawn.
    var_names : str or list of str, optional
        The variables to show, or single coordinates as `proposal_cov` labels them. By default, all. Only the
        first six coordinates are shown.
    ax : matplotlib Axes or array of them, optional
        The axes to draw on. For n coordinates they are a grid of n - 1 by n - 1, and for one or two they are
        a single Axes. By default, a new figure is made.
    figsize : (float, float), optional
        The size of a new figure, in inches.

    Returns
    -------
    numpy.ndarray of matplotlib Axes
        The grid.

    Examples
    --------
    >>> import pymc as pm
    >>> from pymc_ram import RAM, plot_proposal
    >>> with pm.Model():
    ...     pm.Laplace("y", pm.Normal("level"), pm.HalfNormal("spread"), observed=[0.1, 0.4, 0.9])
    ...     idata = pm.sample(step=RAM(), chains=2, cores=1)
    >>> axes = plot_proposal(idata, ["level", "spread"])
    """
    chosen = _coordinates(idata, var_names)
    chains = _compat.groups_of(idata)["sample_stats"]["chain"].values
    size = max(len(chosen) - 1, 1)
    axes = grid(ax, (size, size), figsize or (2.5 + 2.2 * size, 2 + 2.2 * size))
    if len(chosen) == 1:
        _plot_single(axes[0, 0], chosen[0], chains)
    for (row, column), each in np.ndenumerate(axes if len(chosen) > 1 else axes[:0]):
        if column > row:
            each.set_axis_off()
            continue
        _plot_pair(each, chosen[column], chosen[row + 1], chains)
        each.set(
            xlabel=chosen[column].label * (row == size - 1), ylabel=chosen[row + 1].label * (column == 0)
        )
    axes[0, -1].legend(*axes[0, 0].get_legend_handles_labels(), fontsize="small")
    return axes


def _plot_single(ax: "Axes", coordinate: _Coordinate, chains: np.ndarray) -> None:
    for i, draws in enumerate(coordinate.draws()):
        heights, *_ = ax.hist(draws, bins=40, density=True, color=f"C{i}", alpha=0.2)
        level = np.full(2, np.max(heights) * (i + 1) / (len(chains) + 1))
        for k, (centre, cov, _) in enumerate(coordinate.shapes(coordinate, i)):
            reach = 2 * np.sqrt(cov[0, 0]) * np.array([-1, 1])
            ax.plot(centre[0] + reach, level, "|-", color=f"C{i}", label=None if k else f"chain {chains[i]}")
    ax.set(xlabel=coordinate.label, yticks=[])


def _plot_pair(ax: "Axes", across: _Coordinate, up: _Coordinate, chains: np.ndarray) -> None:
    angles = np.linspace(0, 2 * np.pi, 100)
    for i, points in enumerate(np.stack([across.draws(), up.draws()], axis=1)):
        ax.scatter(points[0], points[1], s=3, color=f"C{i}", alpha=0.15, linewidths=0, rasterized=True)
        for k, (centre, cov, transport) in enumerate(across.shapes(up, i)):
            widths = np.sqrt(np.diag(cov))
            phase = np.arccos(np.clip(cov[0, 1] / widths.prod(), -1, 1))
            ellipse = centre[:, None] + 2 * widths[:, None] * np.cos([angles, angles + phase])
            ax.plot(*ellipse, color=f"C{i}", lw=1.3, label=None if k else f"chain {chains[i]}")
            if transport:
                ax.plot(*outline(transport, across.at, up.at), color=f"C{i}", lw=1, ls="--")


def outline(transport: TransportMap, i: int, j: int) -> np.ndarray:
    """Return coordinates i and j of the map's image of a circle in the latent space.

    Of the circles in the planes of two latent axes, it takes the one whose image encloses the largest area.
    """
    d, angles = len(transport.centre), np.linspace(0, 2 * np.pi, 100)
    first, second = (_RADIUS * np.eye(d)[axes] for axes in np.triu_indices(d, 1))
    z = first[:, None] * np.cos(angles)[:, None] + second[:, None] * np.sin(angles)[:, None]
    loops = transport.points(z.reshape(-1, d))[:, [i, j]].reshape(len(z), -1, 2).swapaxes(1, 2)
    across, up = np.moveaxis(loops - transport.centre[[i, j], None], 1, 0)
    areas = np.abs(np.nansum(across[:, 1:] * up[:, :-1] - across[:, :-1] * up[:, 1:], axis=1))
    return np.asarray(loops[areas.argmax()])
