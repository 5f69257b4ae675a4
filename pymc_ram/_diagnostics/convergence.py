"""Judging the draws so far by ESS and R-hat, and predicting how many more are needed."""

import math
import time
import warnings
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import arviz as az
import numpy as np

from .. import _compat
from . import screen

FEWEST = 4  # the fewest draws in a chain that ArviZ can judge
_FIRST = 100, 250  # the fewest and the most draws before the first judgement
_MARGIN = 1.05  # a factor on the predicted length, so that the next extension is likely the last
_TRUSTED = 1.6  # a predicted growth of the run up to this factor is drawn in full
_CAUTION = 0.7  # the share that is drawn of a larger predicted growth, since an early ESS is rough
_LEAST_GROWTH = 1.08  # the smallest factor by which a run is extended
_MOST_GROWTH = 3.0  # the largest factor by which a run is extended
_FOR_RHAT = 1.3  # the largest factor of growth that a high R-hat alone can ask for
_COSTLY_GROWTH = 1.15  # the largest factor for costly draws: the least of many ESS estimates is often too low
_BATCH = 500_000  # numbers that are screened at once, in about a tenth of a second
_SUSPECTS = 3  # how many of the worst elements by ESS, and by R-hat, ArviZ judges after the screen
_APART = 1.1  # an R-hat above which the chains may be in different modes
_OWN_ESS = 50  # the ESS within each chain which shows that such an R-hat is not from too few draws


class Worst(NamedTuple):
    """The worst value of a diagnostic over all elements, and the label of the element that has it."""

    value: float
    label: str


class Convergence(NamedTuple):
    """The result of judging a run's draws."""

    ess: Worst  # the least of the bulk and the tail ESS
    rhat: Worst
    split: str | None  # an element on which the chains disagree, though each mixes well
    is_whole: bool  # whether every element was judged before the deadline


class Goal(NamedTuple):
    """The ESS and the R-hat that a run must reach, and the schedule of lengths by which it gets there."""

    ess: float
    rhat: float
    is_costly: bool = False  # a draw costs far more than a judgement

    def first_length(self, chains: int) -> int:
        """Return each chain's draws before the first judgement. Fewer in all than the ESS seldom suffice."""
        return int(np.clip(self.ess / chains, *_FIRST))

    def shortfalls(self, found: Convergence) -> list[str]:
        ess, rhat = found.ess, found.rhat
        return [
            *[f"{ess.label} has an ESS of {ess.value:,.0f}, against {self.ess:,.0f}"]
            * (ess.value < self.ess),
            *[f"{rhat.label} has an R-hat of {rhat.value:.3f}, against {self.rhat}"]
            * (rhat.value > self.rhat),
        ]

    def growth(self, found: Convergence) -> float:
        """Return the factor by which the number of draws is predicted to have to grow."""
        for_rhat = (found.rhat.value - 1) / (self.rhat - 1)
        return max(_MARGIN * self.ess / max(found.ess.value, 1.0), min(for_rhat, _FOR_RHAT), _LEAST_GROWTH)

    def next_length(self, draws: int, found: Convergence) -> int:
        growth = self.growth(found)
        cautious = min(growth, max(_TRUSTED, _CAUTION * growth))
        most = _TRUSTED if found.split else _COSTLY_GROWTH if self.is_costly else _MOST_GROWTH
        return math.ceil(draws * min(cautious, most))


def judge(
    draws: Mapping[str, np.ndarray], unconstrained: Mapping[str, np.ndarray], deadline: float = np.inf
) -> Convergence:
    """Find the worst ESS and R-hat in `draws`, whose arrays have the axes chain and draw first.

    At the deadline, judge by the elements seen so far. Constant elements of `draws` are skipped, since a
    matrix's zeros or a flag that is certain never change. A constant element of `unconstrained`, which holds
    continuous values, is stuck, and gets an ESS of 0.
    """
    ess = min((Worst(0.0, label) for label in constants(unconstrained)), default=Worst(np.inf, ""))
    rhat, split, is_whole = Worst(1.0, ""), None, True
    suspects: list[_Element] = []
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for name, places, values in _batches(draws):
            if suspects and time.time() > deadline:
                is_whole = False
                break
            sizes, ratios = screen.figures(values)
            for i in {*np.argsort(sizes)[:_SUSPECTS], *np.argsort(-ratios)[:_SUSPECTS]}:
                label = _label(name, draws[name], places[i])
                suspects.append(_Element(sizes[i], ratios[i], label, values[i].copy()))
            if not split and len(apart := _apart(values, ratios)):
                split = _label(name, draws[name], places[apart[0]])
        least = sorted(suspects, key=lambda each: each.size)[:_SUSPECTS]
        most = sorted(suspects, key=lambda each: -np.nan_to_num(each.ratio))[:_SUSPECTS]
        ess = min([ess, *(Worst(_ess(each.values), each.label) for each in least)])
        rhat = max([rhat, *(Worst(_rhat(each.values), each.label) for each in most)])
    return Convergence(ess, rhat, split, is_whole)


class _Element(NamedTuple):
    """One scalar element that the screen has picked for ArviZ to judge."""

    size: float  # the ESS that the screen found
    ratio: float  # the R-hat that the screen found
    label: str
    values: np.ndarray


def constants(draws: Mapping[str, np.ndarray]) -> list[str]:
    """Return the labels of the elements that have the same value in every draw of every chain."""
    return [
        _label(name, values, place)
        for name, values in draws.items()
        for place in np.flatnonzero(_are_constant(values))
    ]


def _are_constant(values: np.ndarray) -> np.ndarray:
    return np.asarray((values == values[:1, :1]).all(axis=(0, 1)))


def _label(name: str, values: np.ndarray, place: int | np.integer) -> str:
    index = [int(i) for i in np.unravel_index(place, values.shape[2:])] if values.ndim > 2 else []
    return name + (str(index) if index else "")


def _batches(draws: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Yield a variable's name, the flat indices of some varying elements, and their values.

    The values have the axes element, chain and draw. Small variables come first, since they are the likeliest
    to mix slowly.
    """
    for name, values in sorted(draws.items(), key=lambda item: item[1].size):
        flat, varying = values.reshape(*values.shape[:2], -1), np.flatnonzero(~_are_constant(values))
        count = max(_BATCH // math.prod(values.shape[:2]), 1)
        for start in range(0, len(varying), count):
            places = varying[start : start + count]
            yield name, places, np.ascontiguousarray(np.moveaxis(flat[..., places], 2, 0), np.float64)


def _ess(values: np.ndarray) -> float:
    return float(np.nan_to_num(np.min([float(az.ess(values)), _compat.tail_ess(values)])))


def _rhat(values: np.ndarray) -> float:
    halves = values if len(values) > 1 else values[:, values.shape[1] % 2 :].reshape(2, -1)
    return float(np.nan_to_num(az.rhat(halves), nan=1.0, posinf=np.inf))


def _apart(values: np.ndarray, ratios: np.ndarray) -> np.ndarray:
    """Return the elements on which the chains disagree, though each chain mixes well or is constant."""
    if values.shape[1] == 1 or not len(places := np.flatnonzero(ratios > _APART)):
        return np.zeros(0, np.intp)
    some = values[places]
    mixes = (screen.ess_by_chain(some) >= _OWN_ESS) | (some == some[..., :1]).all(axis=2)
    return np.asarray(places[mixes.all(axis=1)])
