"""Judging the draws so far, and predicting how many are needed."""

import math
import warnings
from collections.abc import Iterator, Mapping
from typing import NamedTuple

import arviz as az
import numpy as np

from .. import _compat

FEWEST = 4  # draws that ArviZ can judge
_FIRST = 100, 250  # the fewest and the most draws of the first round
_MARGIN = 1.05  # on a prediction, so that the next round is likely the last
_TRUSTED, _CAUTION = 1.6, 0.7  # of a larger growth only this share is drawn, since an early ESS is rough
_LEAST_GROWTH, _MOST_GROWTH, _FOR_RHAT = 1.08, 3.0, 1.3
_APART, _OWN_ESS = 1.1, 50  # an R-hat, and the ESS within each chain that shows it is no lack of draws


class Worst(NamedTuple):
    value: float
    label: str


class Verdict(NamedTuple):
    ess: Worst  # of the bulk and the tails
    rhat: Worst
    split: str | None  # an element on which the chains disagree, though each mixes well


class Goal(NamedTuple):
    ess: float
    rhat: float

    def first_round(self, chains: int) -> int:
        """Fewer draws than the ESS are seldom enough."""
        return int(np.clip(self.ess / chains, *_FIRST))

    def shortfalls(self, verdict: Verdict) -> list[str]:
        ess, rhat = verdict.ess, verdict.rhat
        return [
            *[f"{ess.label} has an ESS of {ess.value:,.0f}, against {self.ess:,.0f}"]
            * (ess.value < self.ess),
            *[f"{rhat.label} has an R-hat of {rhat.value:.3f}, against {self.rhat}"]
            * (rhat.value > self.rhat),
        ]

    def growth(self, verdict: Verdict) -> float:
        """By what factor the draws should have to grow."""
        for_rhat = (verdict.rhat.value - 1) / (self.rhat - 1)
        return max(_MARGIN * self.ess / max(verdict.ess.value, 1.0), min(for_rhat, _FOR_RHAT), _LEAST_GROWTH)

    def next_round(self, draws: int, verdict: Verdict) -> int:
        growth = self.growth(verdict)
        cautious = min(growth, max(_TRUSTED, _CAUTION * growth))
        return math.ceil(draws * min(cautious, _TRUSTED if verdict.split else _MOST_GROWTH))


def judge(draws: Mapping[str, np.ndarray], unconstrained: Mapping[str, np.ndarray]) -> Verdict:
    """Arrays have the axes chain and draw first.

    A matrix's zeros or a certain flag may be constant. An unconstrained, continuous value is then stuck.
    """
    ess = min((Worst(0.0, label) for label in constants(unconstrained)), default=Worst(np.inf, ""))
    rhat, split = Worst(1.0, ""), None
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        for label, values in _elements(draws):
            if _is_constant(values):
                continue
            size, ratio = _figures(values)
            ess, rhat = min(ess, Worst(size, label)), max(rhat, Worst(ratio, label))
            if not split and ratio > _APART and len(values) > 1:
                split = label if all(_mixes(chain) for chain in values) else None
    return Verdict(ess, rhat, split)


def constants(draws: Mapping[str, np.ndarray]) -> list[str]:
    return [label for label, values in _elements(draws) if _is_constant(values)]


def _is_constant(values: np.ndarray) -> bool:
    return bool((values == values.flat[0]).all())


def _elements(draws: Mapping[str, np.ndarray]) -> Iterator[tuple[str, np.ndarray]]:
    for name, values in draws.items():
        for index in np.ndindex(values.shape[2:]):
            yield name + (str(list(index)) if index else ""), values[(..., *index)].astype(np.float64)


def _figures(values: np.ndarray) -> tuple[float, float]:
    halves = values if len(values) > 1 else values[:, values.shape[1] % 2 :].reshape(2, -1)
    size = np.min([float(az.ess(values)), _compat.tail_ess(values)])
    return float(np.nan_to_num(size)), float(np.nan_to_num(az.rhat(halves), nan=1.0, posinf=np.inf))


def _mixes(chain: np.ndarray) -> bool:
    """A flag that never changes in a chain has nothing left to learn from more draws either."""
    return _is_constant(chain) or bool(az.ess(chain[None]) >= _OWN_ESS)
