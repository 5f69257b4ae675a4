"""The scale of the noise inside a log likelihood, which can be taken out of it exactly.

With normal or Laplace errors and s the logarithm of their scale,

    log likelihood = level + slope s - misfit exp(-power s)

and only the misfit depends on the other inputs. The misfit is much nearer a quadratic than the log likelihood
is, and so is easier to emulate.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

_STEP = 0.4  # the spacing of the calls along a coordinate, in units of its scale
_NEARBY = 0.02  # the largest offset of the place where the formula is checked again, in the same units
_EXACT = 1e-6  # the relative tolerance within which the calls must follow the formula
_SAME = 1e-3  # nats: the tolerance within which the formula must hold at the second place
# A smaller power is refused, since any parabola follows the formula as the power goes to 0.
_LEAST_POWER = 0.5

Box = Callable[[np.ndarray], list[np.ndarray | None]]
"""Calls the solver at each point, and returns the outputs, or None where it fails."""


class NoiseScale(NamedTuple):
    """The constants of this module's formula, and the index of the coordinate that is s."""

    coordinate: int
    level: float
    slope: float
    power: float

    def weight(self, x: np.ndarray) -> float:
        return float(np.exp(-self.power * x[self.coordinate]))

    def misfit(self, x: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        s = x[self.coordinate]
        with np.errstate(all="ignore"):
            return np.asarray((self.level + self.slope * s - outputs) * np.exp(self.power * s))

    def outputs(self, x: np.ndarray, misfit: np.ndarray) -> np.ndarray:
        s = x[..., self.coordinate, None]
        with np.errstate(all="ignore"):
            return np.asarray(self.level + self.slope * s - misfit * np.exp(-self.power * s))

    @classmethod
    def along(cls, box: Box, x: np.ndarray, outputs: np.ndarray, step: np.ndarray) -> Self | None:
        """Fit the formula from four calls along one coordinate, or return None if it does not hold.

        At evenly spaced points, the formula's second differences are a geometric series.
        """
        coordinate, length = int(step.argmax()), step.max()
        found = box(x + np.outer([-2, -1, 1, 2], step))
        found.insert(2, outputs)
        if any(each is None for each in found):
            return None
        means, s = np.array(found).mean(axis=1), x[coordinate] + length * np.arange(-2, 3)
        first, second, third = np.diff(means, 2)
        with np.errstate(all="ignore"):
            power = float(np.log(first / third) / (2 * length))
            if not (abs(first * third / second**2 - 1) < _EXACT and abs(power) > _LEAST_POWER):
                return None
        power = round(power, 5)  # it is usually a whole number
        terms = np.c_[np.ones(5), s, np.exp(-power * (s - s[2]))]
        level, slope, _ = np.linalg.lstsq(terms, means)[0].tolist()
        return cls(coordinate, level, slope, power)

    def holds_at(self, box: Box, x: np.ndarray, step: np.ndarray) -> bool:
        """Check with two calls that a step in the noise scale from x leaves the misfit unchanged."""
        y = x + step
        here, there = box(np.array([x, y]))
        if here is None or there is None:
            return False
        return bool(np.allclose(self.outputs(y, self.misfit(x, here)), there, rtol=_EXACT**2, atol=_SAME))


def find(
    box: Box,
    x: np.ndarray,
    outputs: np.ndarray,
    inputs: np.ndarray,
    scale: np.ndarray,
    rng: np.random.Generator,
) -> NoiseScale | None:
    """Look among the `inputs` for a coordinate that is the logarithm of a noise scale.

    The last inputs are tried first, since models tend to define their noise last.
    """
    nearby = x + _NEARBY * scale * rng.uniform(-1, 1, len(x))
    for step in np.diag(_STEP * scale)[inputs[::-1]]:
        if (found := NoiseScale.along(box, x, outputs, step)) and found.holds_at(box, nearby, step):
            return found
    return None
