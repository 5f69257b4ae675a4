"""Adaptive parallel tempering, with RAM at each level."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from numpy.typing import ArrayLike
from pymc import Model
from pymc.model import modelcontext
from pymc.util import RandomGenerator

from .._adaptation.temperatures import MOST_AUTO_LEVELS
from .._adaptation.tempering import TemperingTuner
from .._checks import check_count
from .._model.block import BlockDensity, BlockGraph
from .._model.layout import Point
from .._model.tempered import TemperedDensity
from .._results.record import Saved
from .arguments import Options, Vars, block_of
from .base import AdaptiveStep
from .plan import Plan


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

    def __init__(
        self,
        vars: Vars = None,
        *,
        levels: int | Literal["auto"] = "auto",
        steps_per_draw: int | Literal["auto"] = "auto",
        target_accept: float | None = None,
        proposal: Literal["shell", "normal", "student"] = "normal",
        df: float = 1.0,
        cov: ArrayLike | None = None,
        fast_start: bool = True,
        gamma: float = 2 / 3,
        model: Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        rng: RandomGenerator = None,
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

    def _density(self, graph: BlockGraph) -> TemperedDensity:
        return TemperedDensity(graph)

    def _own_plan(self, plan: Plan, density: BlockDensity) -> Plan:
        assert isinstance(density, TemperedDensity)
        d, sweeps = density.layout.d, plan.tuning.iterations
        if "steps_per_draw" in plan.given.auto:
            sweeps = max(2 * d, 12) if density.calls_python else max(4 * d, 40)
        return replace(
            plan,
            tuning=replace(plan.tuning, iterations=sweeps, thinning="fixed"),
            make_tuner=partial(TemperingTuner, levels=self._levels, is_free=density.is_free),
            levels=self._levels or MOST_AUTO_LEVELS,
        )

    def _why_not_resumable(self, saved: Saved) -> str | None:
        ladder = saved.annexes["ladder"]
        if ladder.is_lost:
            return f"the run is too short or too thinned for its ladder, which takes {ladder.pieces} draws."
        if ladder.content is None:
            return (
                "a run in a format before 4 holds only the cold replica. "
                'Start a new run with cov=proposal_cov(idata).mean("chain").'
            )
        return None
