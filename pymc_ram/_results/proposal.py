"""`proposal_cov`, which returns a run's learned proposal covariance as a labelled array."""

import numpy as np
import xarray as xr
from pytensor.graph import Variable

from .. import _compat
from .._compat import Run
from .blocks import block_holding, blocks_of, coords_of


def proposal_cov(idata: Run, var: Variable | str | None = None) -> xr.DataArray:
    """Return the random-walk proposal that each chain has learned.

    This is the matrix ``S @ S.T``, on the unconstrained scale. It has roughly the shape of the posterior's
    covariance, but the size of one step. To give a new run a head start, pass its mean over the chains to a
    step as `cov`. Of a chain that has several modes, it is the heaviest mode's.

    Parameters
    ----------
    idata : arviz.InferenceData or xarray.DataTree
        A run that this package's steps have drawn.
    var : model variable or str, optional
        Any variable of the block that you want. It is needed if the run has several blocks. A block that
        interweaves is never the one returned.

    Returns
    -------
    xarray.DataArray
        Its dimensions are "chain", the block's `groups` if it has any, "parameter" and "parameter_2".

    Examples
    --------
    >>> import pymc as pm
    >>> from pymc_ram import RAM, proposal_cov
    >>> with pm.Model():
    ...     pm.Laplace("y", pm.Normal("level"), pm.HalfNormal("spread"), observed=[0.1, 0.4, 0.9])
    ...     idata = pm.sample(step=RAM(), chains=2, cores=1)
    ...     warm_step = RAM(cov=proposal_cov(idata).mean("chain"))
    >>> proposal_cov(idata)["parameter"].values.tolist()
    ['level', 'spread_log__']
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
