"""The learned proposal, with labels."""

import numpy as np
import xarray as xr
from pytensor.graph import Variable

from .. import _compat
from .._compat import Run
from .blocks import block_holding, blocks_of, coords_of


def proposal_cov(idata: Run, var: Variable | str | None = None) -> xr.DataArray:
    """Return each chain's learned S S^T, on the unconstrained scale.

    Parameters
    ----------
    idata
        A result of `pm.sample`.
    var : model variable or name, optional
        Any variable of the block that is wanted. Needed if the run has several blocks.

    Returns
    -------
    xarray.DataArray
        Its dimensions are "chain", the block's `groups` if it has any, "parameter" and "parameter_2".
        Its mean over "chain" can be passed to a step as `cov`.
    """
    block = block_holding(blocks_of(idata), var)
    layout, coords = block.layout, coords_of(idata)
    S = np.array([state.S for state in block.states])
    cov = S @ S.swapaxes(-1, -2)
    axes: dict[str, np.ndarray | list[str]] = {
        "chain": _compat.groups_of(idata)["sample_stats"]["chain"].values
    }
    if layout.groups:
        axes[layout.groups] = np.asarray(coords.get(layout.groups, range(layout.members)))
    axes["parameter"] = axes["parameter_2"] = layout.labels(coords)
    return xr.DataArray(
        cov if layout.groups else cov[:, 0], coords=axes, dims=list(axes), name="proposal_cov"
    )
