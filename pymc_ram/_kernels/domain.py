"""Where proposals may lie: below the values that overflow, and on the circle."""

import math
from typing import NamedTuple, Self

import numpy as np

from .._internals.numba.jit import piece
from .._internals.numba.routines import routine
from .state import Move, State, rule_out


class Domain(NamedTuple):
    """A block's overflow limits and periodic coordinates.

    A periodic coordinate is represented on one interval of length 2 pi, its *chart*.
    """

    ceiling: np.ndarray  # by coordinate: above this, the model's variable overflows
    circles: np.ndarray  # the indices of the periodic coordinates
    chart: np.ndarray  # by member and coordinate: the centre of the chart

    def about(self, centre: np.ndarray) -> Self:
        """The same domain with its charts centred on this point, so that each circle is cut opposite it."""
        return self._replace(chart=np.array(centre, np.float64, order="C"))

    def wrapped(self, x: np.ndarray) -> np.ndarray:
        """Copy the points, with their periodic coordinates wrapped into the chart."""
        x, chart = np.array(x, np.float64), self.chart[: len(x), self.circles]
        offsets = x[:, self.circles] - chart
        x[:, self.circles] -= 2 * np.pi * np.round(offsets / (2 * np.pi))
        return x


def redraw_fractions(rng: np.random.Generator, state: State, is_label: np.ndarray) -> None:
    """Redraw the fractional part of each coordinate that stands for a class label.

    The density reads only the nearest integer, so the fraction is uniform and this is a Gibbs update. A
    model's point does not keep the fraction, so each turn must begin with this.
    """
    if is_label.any():
        labels = np.rint(state.x[:, is_label])
        state.x[:, is_label] = labels + rng.uniform(-0.5, 0.5, labels.shape)


@piece
def turned(angle: float, centre: float) -> float:
    """The same angle, within pi of the centre."""
    return centre + (angle - centre + math.pi) % (2 * math.pi) - math.pi


@routine
def confine(state: State, domain: Domain) -> None:
    """Wrap periodic coordinates, and rule out proposals that leave the domain.

    A walk's step can be wrapped round a circle and stay symmetric. Any other proposal must stay in the chart.
    """
    for g in range(len(state.members)):
        y, is_out = state.y[g], False
        for k in range(len(domain.circles)):
            i = domain.circles[k]
            if abs(y[i] - domain.chart[g, i]) > math.pi:
                y[i] = turned(y[i], domain.chart[g, i])
                is_out = state.members[g]["move"] != Move.WALK.value
        for i in range(len(y)):
            is_out |= not y[i] < domain.ceiling[i]
        if is_out:
            rule_out(state, g)
