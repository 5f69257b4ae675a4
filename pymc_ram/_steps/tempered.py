"""Adaptive parallel tempering, with RAM at each level."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
from numpy.typing import ArrayLike
from pymc.model import modelcontext

from .._density.tempered import TemperedDensity
from .._density.terms import Term
from .._kernel.driver import Driver, Kernel
from .._kernel.state import Ladder
from .._warmup.fast_start import FastStart
from .._warmup.ladder import LadderTuner, swap_rates
from .arguments import Options, block_of, check_count
from .base import AdaptiveStep, Point
from .chain import Chain

_LADDER_STATISTICS = {
    "swap_rate": np.float64,
    "swap_rate_min": np.float64,
    "round_trips": np.int64,
    "n_levels": np.int64,
    "beta_min": np.float64,
}


class TemperedRAM(AdaptiveStep):
    """RAM on a ladder of tempered replicas, for posteriors with several modes.

    Only the cold replica is stored. Tuning learns each level's S and the ladder; then all is frozen.

    Parameters
    ----------
    vars : list of model variables, optional
        They must be all of the model's free variables.
    levels : int or "auto"
        The number of replicas, the cold one included. "auto" adds levels until the hottest is as
        easy as the prior, up to 12.
    steps_per_draw : int or "auto"
        Sweeps per stored draw, each of which moves every level once. "auto" is 4 d and at least 40;
        for a model with a Python Op, where sweeps are dear, it is 2 d and at least 12.
    target_accept, proposal, df, cov, fast_start, gamma, model, initial_point, compile_kwargs, rng, blocked
        As in `RAM`. `cov` is for the cold level. The default proposal is "normal": its steps vary
        in length, which suits modes of unequal width.
    """

    name = "tempered_ram"
    _why_not_resumable = (
        "a run stores only the cold replica, not the hot ones or their proposals. "
        'Start a new run with cov=proposal_cov(idata).mean("chain").'
    )
    _extra_statistics = _LADDER_STATISTICS

    def __init__(
        self,
        vars: Any = None,
        *,
        levels: int | Literal["auto"] = "auto",
        steps_per_draw: int | Literal["auto"] = "auto",
        target_accept: float | None = None,
        proposal: Literal["shell", "normal", "student"] = "normal",
        df: float = 1.0,
        cov: ArrayLike | None = None,
        fast_start: bool = True,
        gamma: float = 2 / 3,
        model: Any = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        rng: Any = None,
        blocked: bool = True,
    ) -> None:
        check_count("levels", levels, 2, auto=True)
        self._levels = None if isinstance(levels, str) else int(levels)
        model = modelcontext(model)
        block = block_of(model, vars)
        if outside := [model.values_to_rvs[value].name for value in model.value_vars if value not in block]:
            raise ValueError(
                f"TemperedRAM must own every free variable, but {', '.join(outside)} would be left to "
                "another step. The hot replicas condition on those, and would be invalid when they change. "
                "Include them, or marginalise them out if they are discrete."
            )
        options = Options(
            steps_per_draw=steps_per_draw, target_accept=target_accept, proposal=proposal, df=df,
            adapt="tune", fast_start=fast_start, gamma=gamma, eigenvalue_bounds=None,
        )  # fmt: skip
        super().__init__(
            vars, options, cov=cov, groups=None,
            model=model, initial_point=initial_point, compile_kwargs=compile_kwargs, rng=rng, blocked=blocked,
        )  # fmt: skip

    def _build_density(self, terms: list[Term], others: Mapping[Any, Any], options: Mapping[str, Any]) -> Any:
        return TemperedDensity(self._model, self.vars, self._layout, terms, others, options)

    def _new_kernel(self, x: np.ndarray) -> Kernel:
        kernel = super()._new_kernel(x)
        kernel.ladder = Ladder.at(np.ones(1), np.zeros(x.shape[1]), np.zeros(x.shape[1]))
        return kernel

    def _new_chain(self, kernel: Kernel) -> Chain:
        chain = super()._new_chain(kernel)
        if self._options.steps_per_draw == "auto":
            d = self._layout.d
            chain.iterations = max(2 * d, 12) if self._density.calls_python else max(4 * d, 40)
        chain.ladder_tuner = LadderTuner(self._levels, self._density.fenced)
        return chain

    def _draw(self, chain: Chain, driver: Driver) -> None:
        levels = chain.kernel.ladder.levels
        before = levels["offers"].sum(), levels["alpha"].sum(), levels["trips"][0]
        tuner = chain.ladder_tuner
        # Alone, the cold level takes longer strides: they still cost less than a ladder's.
        chain.draw(driver, repeat=4 if tuner and not tuner.is_built else 1)
        self._swap_rate = (levels["alpha"].sum() - before[1]) / max(levels["offers"].sum() - before[0], 1)
        self._round_trips = levels["trips"][0] - before[2]

        start = chain.fast_start
        is_ready = start.calm[0] >= 2 or start.rounds >= 20 if start else chain.draws >= 50
        if tuner and chain.tuning and tuner.after_draw(driver, chain.iterations, is_ready):
            chain.monitor.restart(chain.kernel)
            if start:
                chain.fast_start = FastStart.afresh(chain.kernel, noisy=self._density.is_random)

    def _end_tuning(self, chain: Chain, driver: Driver) -> None:
        super()._end_tuning(chain, driver)
        tuner = chain.ladder_tuner
        assert tuner is not None
        if not tuner.is_built:
            tuner.build(driver)
            chain.monitor.restart(chain.kernel)
            chain.monitor.note("ladder", "Tuning ended before the ladder was built. Raise `tune`.")
        elif tuner.falls_short(chain.kernel.ladder):
            hottest = chain.kernel.ladder.levels["beta"][-1]
            chain.monitor.note(
                "ladder",
                f"The ladder does not connect to the prior: it ends at beta = {hottest:.2g}, so modes behind "
                f"barriers above about {5 / hottest:.0f} nats may be missed. Raise `levels` or `tune`.",
            )
        chain.kernel.ladder.clear_tallies()

    def _check(self, chain: Chain) -> None:
        super()._check(chain)
        ladder = chain.kernel.ladder
        offers, rates = ladder.levels["offers"][:-1].min(), swap_rates(ladder)
        if offers >= 100 and rates.min() < 0.03:
            problem = f"levels {rates.argmin()} and {rates.argmin() + 1} swap at a rate of {rates.min():.1%}"
        elif offers >= 500 * self._layout.d and not ladder.levels["trips"][0]:
            problem = "no replica has gone from the cold level to the hottest and back"
        else:
            return
        advice = "The weights of the modes may be wrong. Raise `tune`, `levels` or `steps_per_draw`."
        chain.monitor.note("ladder", f"The ladder does not connect: {problem}. {advice}")

    def _stats(self, chain: Chain, driver: Driver) -> dict[str, Any]:
        ladder = chain.kernel.ladder
        return super()._stats(chain, driver) | {
            "swap_rate": self._swap_rate,
            "swap_rate_min": swap_rates(ladder).min() if len(ladder.levels) > 1 else 0.0,
            "round_trips": self._round_trips,
            "n_levels": len(ladder.levels),
            "beta_min": ladder.levels["beta"][-1],
        }
