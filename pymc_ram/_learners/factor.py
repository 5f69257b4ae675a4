"""The random walk's factor S: the fast start, then the step's own rule, then no more change."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from .._adaptation.fast_start.schedule import FastStart
from .._chain.learner import Host, Learner
from .._kernels.driver import Kernel
from .._kernels.state import OFF, Rule, Shape
from .._results import record as _record
from . import factor_checks


@dataclass(frozen=True, kw_only=True)
class FactorSettings:
    rule: Rule  # the step's own. The fast start runs on the rule that the kernel is made with, which is RAM's
    adapt: str
    fast_start: bool
    is_warm: bool  # the first S was given, and is probably good
    is_conditional: bool  # other blocks move
    is_noisy: bool


class FactorLearner(Learner):
    statistics = {"acceptance_rate": np.float64, "proposal_scale": np.float64}

    def __init__(self, settings: FactorSettings) -> None:
        self._settings = settings
        self.fast_start: FastStart | None = None
        self._acceptance = 0.0  # of the latest draw that proposed anything
        self._scale: float | None = None

    def warm(self) -> "FactorLearner":
        """Another, for a kernel whose S is good already."""
        return FactorLearner(replace(self._settings, is_warm=True))

    def fields(self, d: int) -> Mapping[str, int]:
        always = {"factor": d * (d + 1) // 2, "scale": 1, "n": 1, "scale_n": 1, "iterations": 1}
        return always | ({"mean": d} if self._settings.rule.shape == Shape.COVARIANCE else {})

    def equip(self, kernel: Kernel) -> None:
        self._first, self._lanes = kernel.proposal.S, len(kernel.walkers.x)
        self._has_own_rule = self._settings.rule != kernel.rule
        if self._settings.rule.shape == Shape.COVARIANCE:
            kernel.means = kernel.walkers.x.copy()

    def start(self, chain: Host) -> None:
        settings = self._settings
        if settings.fast_start and settings.adapt != "never":
            self.fast_start = self.new_fast_start(chain.kernel)
        else:
            self._start_own_rule(chain.kernel, n=1, adapts=settings.adapt != "never")  # the paper's first n

    def new_fast_start(self, kernel: Kernel) -> FastStart:
        settings = self._settings
        return FastStart.of(
            kernel,
            is_warm=settings.is_warm,
            is_conditional=settings.is_conditional,
            is_noisy=settings.is_noisy,
        )

    def start_afresh(self, chain: Host) -> None:
        """The lanes have new targets, for which S is only rough."""
        chain.monitor.restart(chain.kernel)
        if self.fast_start:
            self.fast_start = FastStart.afresh(chain.kernel, is_noisy=self._settings.is_noisy)

    def _start_own_rule(self, kernel: Kernel, n: int, adapts: bool = True) -> None:
        """Go on as if the present S rested on `n` iterations."""
        own = self._settings.rule if adapts else self._settings.rule.frozen()
        kernel.rule = own._replace(jump_stride=kernel.rule.jump_stride)
        kernel.proposal.gains["n"] = kernel.proposal.gains["scale_n"] = n
        if kernel.means is not None:
            kernel.means[:] = kernel.walkers.x

    def spend(self, chain: Host, budget: int) -> int:
        if not self.fast_start:
            return budget
        self.fast_start.advance(chain.driver, budget)
        return 0

    def tune(self, chain: Host) -> None:
        if self._has_own_rule and self.fast_start and self.fast_start.has_settled:
            self._end_fast_start(chain)

    def _end_fast_start(self, chain: Host) -> None:
        if self.fast_start and chain.draws:
            self.fast_start.finish(chain.kernel)
            chain.kernel.proposal.gains["scale_n"] = OFF
        if self.fast_start and (self._has_own_rule or not chain.draws):
            self._start_own_rule(chain.kernel, n=max(chain.draws * chain.iterations, 1))
        self.fast_start = None

    def freeze(self, chain: Host) -> None:
        settings, kernel, fast_start = self._settings, chain.kernel, self.fast_start
        self._end_fast_start(chain)
        self._scale = None
        if settings.adapt == "tune":
            kernel.rule = kernel.rule.frozen()
            if not settings.is_warm and (not chain.draws or (fast_start and not fast_start.rounds)):
                factor_checks.note_untuned(chain)
        if settings.adapt == "never" or not chain.draws:
            return
        # Rejections alone say nothing about the scale.
        kernel.proposal.set_factor(self._first, np.flatnonzero(chain.monitor.never_moved(kernel)))
        factor_checks.check_proper(chain)
        if settings.rule.has_target:
            factor_checks.check_acceptance(chain)
        if fast_start and not settings.is_noisy:
            factor_checks.check_arrival(chain, fast_start.climbing[: self._lanes])

    def report(self, chain: Host) -> dict[str, float]:
        if (tally := chain.driver.tally).walks:
            self._acceptance = tally.walk_alpha / tally.walks
        if self._scale is None or chain.kernel.rule.adapts:
            self._scale = chain.driver.mean_scale(self._lanes)
        return {"acceptance_rate": self._acceptance, "proposal_scale": self._scale}

    def save(self, chain: Host) -> dict[str, np.ndarray]:
        kernel = chain.kernel
        gains = kernel.proposal.gains[: self._lanes]
        return {
            "factor": _record.pack(kernel.proposal.columns[: self._lanes].swapaxes(1, 2)),
            **{name: gains[name] for name in ("scale", "n", "scale_n")},
            "iterations": np.full(self._lanes, chain.iterations),
            **({} if kernel.means is None else {"mean": kernel.means}),
        }

    def restore(self, chain: Host, saved: _record.Saved) -> None:
        kernel, arrays, adapts = chain.kernel, saved.arrays, self._settings.adapt == "always"
        self._start_own_rule(kernel, n=1, adapts=adapts)
        kernel.proposal.set_factor(_record.unpack(arrays["factor"]))
        kernel.proposal.gains["scale"] = arrays["scale"][:, 0]
        for counter in (
            "n",
            "scale_n",
        ):  # a chain that always adapts has counted on since the state was taken
            kernel.proposal.gains[counter] = (
                arrays[counter][:, 0] + (saved.draw - saved.taken) * saved.iterations * adapts
            )
        if kernel.means is not None:
            kernel.means[:] = arrays["mean"]
