"""Turning the `cov` argument into S, the Cholesky factor with which the random walk starts."""

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from .._adaptation.fast_start.suggestions import clip_eigenvalues
from .._adaptation.rules import Rule
from .._checks import cholesky
from .._model.layout import Coords, Layout, as_labels


def starting_factor(cov: ArrayLike | None, layout: Layout, coords: Coords, rule: Rule) -> np.ndarray:
    """Return the starting S of each group, or a batch of one S for a block without groups."""
    shape = (layout.members, layout.d, layout.d)
    if cov is None:
        return np.broadcast_to(clip_eigenvalues(np.eye(layout.d)[None], rule.lowest, rule.highest), shape)
    if isinstance(cov, xr.DataArray):
        cov = _align(cov, layout, coords)
    S = np.broadcast_to(cholesky(_as_matrix(cov, layout)), shape)
    if rule.lowest > 0 or rule.highest < np.inf:
        eigenvalues = np.linalg.svd(S, compute_uv=False) ** 2
        if eigenvalues.min() < rule.lowest * (1 - 1e-13) or eigenvalues.max() > rule.highest * (1 + 1e-13):
            raise ValueError(
                f"`cov` has eigenvalues from {eigenvalues.min():.3g} to {eigenvalues.max():.3g}, "
                "outside `eigenvalue_bounds`."
            )
    return S


def _align(cov: xr.DataArray, layout: Layout, coords: Coords) -> xr.DataArray:
    """Put a labelled `cov` in the block's order."""
    if "chain" in cov.dims:
        raise ValueError('`cov` has a "chain" dimension: pass cov.mean("chain"), or one chain of it.')
    if layout.groups in cov.dims:
        cov = cov.transpose(layout.groups, ...)
    for dim in (dim for dim in cov.dims if dim in cov.indexes):
        given = as_labels(cov.indexes[dim])
        wanted = layout.group_labels(coords) if dim == layout.groups else layout.labels(coords)
        if given == wanted:
            continue
        if sorted(given) != sorted(set(wanted)):
            extra, missing = sorted(set(given) - set(wanted)), sorted(set(wanted) - set(given))
            raise ValueError(
                f"The labels of `cov` along {dim!r} do not match the block: it has {extra[:5]} to spare, "
                f"and lacks {missing[:5]}."
            )
        cov = cov.isel({dim: pd.Index(given).get_indexer(wanted)})
    return cov


def _as_matrix(cov: ArrayLike, layout: Layout) -> np.ndarray:
    try:
        matrix = np.asarray(cov).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError) as error:
        raise ValueError(f"`cov` must hold real numbers: {error}") from None
    d = layout.d
    if not np.isfinite(matrix).all():
        raise ValueError("`cov` must be finite.")
    if matrix.shape in [(), (d,)]:
        return matrix * np.eye(d)
    if matrix.shape != (d, d) and not (layout.groups and matrix.shape == (layout.members, d, d)):
        names = ", ".join(slot.name for slot in layout.slots)
        raise ValueError(
            f"`cov` has shape {matrix.shape}, but the block ({names}) needs a scalar, {(d,)} or {(d, d)}."
        )
    return matrix
