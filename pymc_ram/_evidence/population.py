"""The evidence of a model with a solver for each subject.

No one proposal fits hundreds of effects closely enough. But given the population's parameters, subjects are
independent, so each one's effects are integrated out by importance sampling on its emulator (Tran and others,
2013, "Importance sampling squared"). A bridge then leads from the emulated posterior to the true one.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from .._algebra import algebra
from .._surrogate.accuracy import systematic
from . import proposal
from .bridge import BridgeEstimator, Estimate, Mean, disagreement
from .draws import Draws
from .effects import EffectsLaw
from .integrand import ENOUGH, SubjectIntegrand

_PILOT = 20  # draws of the population's parameters in a pilot, which chooses the number of tries
_TRIES = (20, 1000)  # the fewest and the most importance draws, or tries, of each subject's effects
_NOISE = 0.5  # the variance that the tries may leave in the estimate of a log likelihood
_ROUND = 200  # draws of the population's parameters between two looks at the error
_ERROR = 0.03  # the standard error, in nats, at which the estimate on the emulators ends
_WORK = 4e7  # evaluations of one subject's emulator, after which that estimate ends whatever its error


class PopulationCourse:
    """Estimates a population model's evidence on its emulators, and then corrects that with true calls."""

    def __init__(
        self, draws: Draws, integrand: SubjectIntegrand, rng: np.random.Generator, batch: int
    ) -> None:
        self._integrand, self._rng, self._batch = integrand, rng, batch
        self._x, self._is_approximate = draws.x.reshape(-1, draws.layout.size), draws.is_approximate
        self._effects, self._rest = (
            integrand.effects,
            np.setdiff1d(range(draws.layout.size), integrand.effects),
        )
        rest, extent, self._law = self._x[:, self._rest], integrand.extent, None
        if rest.size:
            circles = np.flatnonzero(extent.is_periodic[self._rest])
            self._law = proposal.fitted(rest, None, extent.is_log[self._rest], circles)
        with algebra():
            self._given = EffectsLaw(self._x[:, self._effects], rest)
        self._points, self._ratios = self._x[:0], np.zeros(0)  # a weighted sample of the emulated posterior

    def _one(self, tries: int) -> tuple[np.ndarray, float, float]:
        """Draw the population's parameters once, and integrate out the effects with `tries` draws of them.

        Return a point with resampled effects, its log weight, and `tries` times the variance of that log
        weight.
        """
        x, law, rows = self._x[0].copy(), self._law, np.arange(len(self._effects))
        x[self._rest] = law.sample(self._rng, 1)[0] if law else ()
        effects, log_q = self._given.sample(self._rng, x[self._rest], tries)
        heights = self._integrand.by_subject(x, effects)[:, :-1]
        ratios = np.where(heights < np.inf, heights - log_q, -np.inf)
        if not np.isfinite(totals := logsumexp(ratios, axis=0)).all():
            return x, -np.inf, np.nan
        picks = np.argmax(ratios + self._rng.gumbel(size=ratios.shape), axis=0)
        x[self._effects] = effects[picks, rows]
        others = self._integrand.emulated_at(x) - heights[picks, rows].sum()
        weight = (
            others + np.sum(totals - math.log(tries)) - (law.logpdf(x[None, self._rest])[0] if law else 0)
        )
        spread = np.sum(tries * np.sum(np.exp(2 * (ratios - totals)), axis=0) - 1)
        return x, weight if weight < np.inf else -np.inf, spread

    def _on_emulators(self) -> Estimate:
        spread = np.nanmedian([self._one(5 * _TRIES[0])[2] for _ in range(_PILOT)])
        tries = int(np.clip(np.nan_to_num(spread / _NOISE), *_TRIES))
        while True:
            points, ratios, _ = zip(*(self._one(tries) for _ in range(_ROUND)), strict=True)
            self._points, self._ratios = np.vstack([self._points, points]), np.r_[self._ratios, ratios]
            found = (bridge := BridgeEstimator(self._ratios, None)).estimate(Mean.of(bridge.f(self._ratios)))
            is_spent = len(self._ratios) * tries * (len(self._effects) + 20) > _WORK
            if is_spent or (found.error < _ERROR and not found.pareto_k):
                return found

    def _correction(self) -> Estimate:
        """Estimate the log ratio of the true evidence to the emulated one, by a bridge between the two.

        Half the calls go to the draws of an exact run, which show any mass that the emulators lack.
        """
        rng, weights, sides = self._rng, softmax(self._ratios), 1 if self._is_approximate else 2
        errors = np.zeros((sides, 0))
        for calls in self._integrand.rounds(self._batch):
            if not (count := calls // sides):
                break
            points = [self._points[systematic(weights, count, rng)], rng.choice(self._x, count)][:sides]
            errors = np.c_[errors, self._integrand.errors(np.vstack(points)).reshape(sides, -1)]
            bridge = BridgeEstimator(errors[0], errors[1:] if sides > 1 else None)
            size = 1 / (1 / errors.shape[1] + weights @ weights)
            found = bridge.estimate(Mean.of(bridge.f(errors[0]), size))
            if found.error < ENOUGH and not found.pareto_k:
                break
        # All n calls may miss a part with 1 / n of the mass, so that much is added to the error.
        return found._replace(error=math.hypot(found.error, 1 / errors.size))

    def run(self) -> Estimate:
        with np.errstate(all="ignore"):
            first, second = self._on_emulators(), self._correction()
        error, pareto_k = math.hypot(first.error, second.error), max(first.pareto_k, second.pareto_k)
        return Estimate(first.log + second.log, error, pareto_k)

    def disagreement(self, size: float, labels: Sequence[str]) -> str | None:
        """Return the label of a coordinate in which the run's draws differ from the emulated posterior.

        Return None if the emulators are poor: they would cause a difference too, and the bridge has already
        measured their error.
        """
        if self._integrand.largest_error > 1:
            return None
        domain = self._integrand.extent.domain(self._x.mean(axis=0)[None])
        points, draws = domain.wrapped(self._points), domain.wrapped(self._x)
        return disagreement(points, softmax(self._ratios), draws, np.ones(len(draws)), size / 2, labels)
