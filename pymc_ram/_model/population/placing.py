"""Finding the subjects' effects at which their solver gets certain inputs.

A peak of the likelihood stays at the same solver inputs. In a non-centred model, the effects that give those
inputs change with the population's parameters.
"""

from collections.abc import Callable

import numpy as np

from ..._algebra import algebra
from ..._kernels.groups import NO_GROUP
from ..._surrogate.member_fits import Inputs

_STEPS = 4  # the most iterations of the Gauss-Newton method
_ARRIVED = 1e-6  # the relative misfit of the inputs at which the method stops
_DIFFERENCE = 1e-3  # the step of the finite differences, on the unconstrained scale


def effects_for(
    wanted: np.ndarray, inputs: Inputs, inputs_at: Callable[[np.ndarray], np.ndarray], x: np.ndarray
) -> np.ndarray:
    """Return effects near `x`, a row for each subject, at which the solver's inputs are closest to `wanted`.

    Inputs that the subjects share are ignored. The solver is not called.
    """
    own = np.flatnonzero((inputs.owner != NO_GROUP) & inputs.varies)
    owner, wanted, (subjects, d) = inputs.owner[own], wanted[own], x.shape

    def misfits(x: np.ndarray) -> np.ndarray:
        found = inputs_at(x)[own]
        return np.nan_to_num(np.where(inputs.is_positive[own], np.log(found / wanted), found - wanted))

    with algebra(), np.errstate(all="ignore"):
        for _ in range(_STEPS):
            if (
                np.abs(here := misfits(x)) <= _ARRIVED * np.where(inputs.is_positive[own], 1, abs(wanted))
            ).all():
                break
            slopes = (
                np.transpose([misfits(x + step) - here for step in _DIFFERENCE * np.eye(d)]) / _DIFFERENCE
            )
            rows = np.nan_to_num(
                np.c_[slopes, here] / np.linalg.norm(slopes, axis=1)[:, None], posinf=0, neginf=0
            )
            np.add.at(normal := np.zeros((subjects, d, d + 1)), owner, rows[:, :d, None] * rows[:, None])
            x = x - (np.linalg.pinv(normal[..., :d], 1e-10) @ normal[..., d:])[..., 0]
    return x
