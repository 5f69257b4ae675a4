"""Robust Adaptive Metropolis."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, Literal

from numpy.typing import ArrayLike
from pymc import Model
from pymc.util import RandomGenerator

from .._adaptation.turns import TurnTuner
from .._model.block import BlockDensity
from .._model.layout import Point
from .arguments import Options, Vars
from .grouping import Groups
from .paper import PaperStep
from .plan import Plan


class RAM(PaperStep):
    """Robust Adaptive Metropolis: a random walk that learns the shape of its proposal.

    It needs no gradient and no finite variance. Use it as ``pm.sample(step=RAM())``.

    Parameters
    ----------
    vars : list of model variables, optional
        The block to sample. By default, every continuous free variable. Whatever their order here,
        the block's vector holds them in the model's order, unconstrained and flattened in C order.
    steps_per_draw : int or "auto"
        Iterations per stored draw. "auto" measures during tuning how many make nearly independent draws.
    target_accept : float, optional
        By default, the best rate for a Gaussian target of this dimension with this proposal.
    proposal : {"shell", "normal", "student"}
        The spherical law of the steps.
    df : float
        Degrees of freedom of the multivariate "student" law.
    cov : scalar, vector of variances or matrix, optional
        The starting S S^T, on the unconstrained scale.
    adapt : {"tune", "always", "never"}
        When S adapts. With "tune", the kept draws come from a true Markov chain.
    fast_start : bool
        During tuning, help the paper's rule to find the scales and correlations.
    gamma : float
        The rule's gain is min(1, d n^-gamma), with 1/2 < gamma <= 1.
    eigenvalue_bounds : (float, float), optional
        Skip any update that takes an eigenvalue of S S^T outside these bounds.
    groups : str, int or dict, optional
        A model dimension along which the variables are conditionally independent; or an axis, or one for
        each variable's name. Each group's slice is then a block with its own S and its own decision, and
        one evaluation serves them all.
    jumps : bool or "auto"
        Mix in long moves that follow the shape learned during tuning, curved or not, as far as they pay.
        "auto" leaves them out unless adapt="tune", with a Simulator, and above 300 dimensions.
    emulate : bool or "auto"
        Learn the model's Python functions in tuning, and call them about once a draw. The draws stay exact.
        "auto" is on wherever that is possible. Use False if a call takes less than 0.1 ms.
    interweave : list of model variables, optional
        Effects to carry along with the block: with their prior's location and scale, or else so that their
        linear predictor stays as it is. Other steps must sample them too. It implies `take_turns`.
    take_turns : bool
        Alternate with the other steps that have this, in as many short turns a draw as they need to mix.
    model, initial_point, compile_kwargs, rng, blocked
        As in PyMC's own steps.

    References
    ----------
    Vihola, M. (2012). Robust adaptive Metropolis algorithm with coerced acceptance rate.
    arXiv:1011.4381.
    """

    name = "ram"

    def __init__(
        self,
        vars: Vars = None,
        *,
        steps_per_draw: int | Literal["auto"] = "auto",
        target_accept: float | None = None,
        proposal: Literal["shell", "normal", "student"] = "shell",
        df: float = 1.0,
        cov: ArrayLike | None = None,
        adapt: Literal["tune", "always", "never"] = "tune",
        fast_start: bool = True,
        gamma: float = 2 / 3,
        eigenvalue_bounds: tuple[float, float] | None = None,
        groups: Groups = None,
        jumps: bool | Literal["auto"] = "auto",
        emulate: bool | Literal["auto"] = "auto",
        interweave: Vars = None,
        take_turns: bool = False,
        model: Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        rng: RandomGenerator = None,
        blocked: bool = True,
    ) -> None:
        options = Options(
            steps_per_draw=steps_per_draw, target_accept=target_accept, proposal=proposal, df=df,
            adapt=adapt, fast_start=fast_start, gamma=gamma, eigenvalue_bounds=eigenvalue_bounds, jumps=jumps,
            emulate=emulate, take_turns=take_turns if interweave is None else True,
        )  # fmt: skip
        super().__init__(
            vars, options, cov=cov, groups=groups, interweave=interweave,
            model=model, initial_point=initial_point, compile_kwargs=compile_kwargs, rng=rng, blocked=blocked,
        )  # fmt: skip

    def _own_plan(self, plan: Plan, density: BlockDensity) -> Plan:
        if not plan.given.take_turns:
            return plan
        if density.is_random:
            raise ValueError(
                "`take_turns` and `interweave` cannot be used with a random log density, as of a Simulator."
            )
        make_tuner = partial(
            TurnTuner, names=[slot.name for slot in density.layout.slots],
            is_grouped=bool(density.layout.groups),
            is_paced="steps_per_draw" in plan.given.auto, is_extra=bool(plan.naming.carried),
        )  # fmt: skip
        return replace(plan, make_tuner=make_tuner)
