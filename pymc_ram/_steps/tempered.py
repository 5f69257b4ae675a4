"""Adaptive parallel tempering, with RAM at each level."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from numpy.typing import ArrayLike
from pymc import Model
from pymc.model import modelcontext
from pymc.util import RandomGenerator

from .._adaptation.tempering import MOST_AUTO_LEVELS, TemperingTuner
from .._checks import check_count
from .._model.block import BlockDensity, BlockGraph
from .._model.layout import Point
from .._model.tempered import TemperedDensity
from .._results.record import Saved
from .arguments import Options, Vars, block_of
from .base import AdaptiveStep
from .plan import Plan


class TemperedRAM(AdaptiveStep):
    """Parallel tempering with RAM at each level, for posteriors that have very many modes.

    Each chain runs a ladder of replicas. The cold one samples the posterior, and is the only one that is
    stored. Hotter ones sample flattened versions of it, and pass the modes that they find down the ladder.
    Tuning learns the temperatures and each level's proposal, and then freezes them.

    Every iteration evaluates the model once for each level, with no emulator. So use `RAM` if one mode holds
    nearly all of the probability.

    Parameters
    ----------
    vars : list of model variables, optional
        They must be all of the model's free variables, which is the default. None may be discrete.
    levels : int or "auto", default "auto"
        The number of replicas, including the cold one. "auto" adds levels until more heat changes nothing,
        up to 12.
    steps_per_draw : int or "auto", default "auto"
        The number of sweeps that make one stored draw. A sweep moves every level once. In d dimensions
        "auto" is ``max(4 * d, 40)``, or ``max(2 * d, 12)`` if the model calls a Python function.
    target_accept : float, optional
        Each level's target acceptance rate, as in `RAM`.
    proposal : {"normal", "shell", "student"}, default "normal"
        The distribution of the steps. Those of "normal" vary in length, which suits modes of unequal width.
    df : float, default 1
        The degrees of freedom of the "student" proposal.
    cov : float or array_like, optional
        The proposal that the cold level starts with, as in `RAM`.
    fast_start, gamma, model, initial_point, compile_kwargs, rng, blocked
        As in `RAM`.

    Notes
    -----
    The statistic `round_trips` counts the replicas that come back to the cold level from the hottest. Each
    chain should have many in all. `proposal_cov` and the plots describe the cold level, and `resume`
    continues every replica.

    Examples
    --------
    This model has two modes of equal weight, at -4 and at 4.

    >>> import pymc as pm
    >>> from pymc_ram import TemperedRAM, targets
    >>> with targets.mixture(1):
    ...     idata = pm.sample(step=TemperedRAM(), chains=2, cores=1)
    >>> 0.4 < float((idata.posterior["x"] > 0).mean()) < 0.6
    True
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
            tuning=replace(plan.tuning, iterations=sweeps, thinning="fixed", is_plain=False),
            make_tuner=partial(TemperingTuner, levels=self._levels, is_free=density.is_free),
            levels=self._levels or MOST_AUTO_LEVELS,
            searches=False,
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
