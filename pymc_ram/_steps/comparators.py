"""The algorithms that the paper compares RAM with. Each is one rule on the same loop."""

from collections.abc import Mapping
from typing import Any, Literal

from numpy.typing import ArrayLike
from pymc import Model
from pymc.util import RandomGenerator

from .._adaptation.rules import Rule, ShapeRule
from .._model.layout import Point
from .arguments import Options, Vars, check_gamma
from .paper import PAPER, PaperStep
from .ram import RAM


def _covariance_rule(rule: Rule, d: int) -> Rule:
    return rule._replace(shape=ShapeRule.COVARIANCE, spread=2.38 / d**0.5)


class AM(PaperStep):
    """Adaptive Metropolis: S S^T is 2.38^2 / d times the chain's running covariance.

    The arguments are those of `RAM`, less `target_accept`. The covariance's gain is n^-gamma:
    the default, 1, gives the sample covariance, and `AM.paper()` has 2/3.
    The fast start, if it is on, finds the first covariance.
    """

    name = "am"
    _is_ram = False
    _paper = {**PAPER, "gamma": 2 / 3}

    def __init__(
        self,
        vars: Vars = None,
        *,
        steps_per_draw: int | Literal["auto"] = "auto",
        proposal: Literal["shell", "normal", "student"] = "shell",
        df: float = 1.0,
        cov: ArrayLike | None = None,
        adapt: Literal["tune", "always", "never"] = "tune",
        fast_start: bool = True,
        gamma: float = 1.0,
        eigenvalue_bounds: tuple[float, float] | None = None,
        groups: str | None = None,
        model: Model | None = None,
        initial_point: Point | None = None,
        compile_kwargs: Mapping[str, Any] | None = None,
        rng: RandomGenerator = None,
        blocked: bool = True,
    ) -> None:
        options = Options(
            steps_per_draw=steps_per_draw, proposal=proposal, df=df,
            adapt=adapt, fast_start=fast_start, gamma=gamma, eigenvalue_bounds=eigenvalue_bounds,
        )  # fmt: skip
        super().__init__(
            vars, options, cov=cov, groups=groups,
            model=model, initial_point=initial_point, compile_kwargs=compile_kwargs, rng=rng, blocked=blocked,
        )  # fmt: skip

    def _own_rule(self, rule: Rule, d: int) -> Rule:
        return _covariance_rule(rule, d)


class ASM(RAM):
    """Adaptive scaling Metropolis: log S moves by n^-gamma (alpha - target), and its shape stays.

    The arguments are those of `RAM`. The shape is that of `cov`, or what the fast start finds.
    """

    name = "asm"
    _is_ram = False

    def _own_rule(self, rule: Rule, d: int) -> Rule:
        return rule._replace(shape=ShapeRule.FIXED, adapt_scale=True, scale_gamma=rule.gamma)


class ASWAM(RAM):
    """Adaptive scaling within adaptive Metropolis: `AM`'s covariance, times a scale that adapts as in `ASM`.

    The arguments are those of `RAM`. The covariance's gain is n^-gamma, as in `AM`, and the scale's
    is n^-scale_gamma.
    """

    name = "aswam"
    _is_ram = False
    _paper = {**RAM._paper, "gamma": 2 / 3}

    def __init__(
        self, vars: Vars = None, *, gamma: float = 1.0, scale_gamma: float = 2 / 3, **arguments: Any
    ) -> None:
        check_gamma("scale_gamma", scale_gamma)
        self._scale_gamma = float(scale_gamma)
        super().__init__(vars, gamma=gamma, **arguments)

    def _own_rule(self, rule: Rule, d: int) -> Rule:
        return _covariance_rule(rule, d)._replace(adapt_scale=True, scale_gamma=self._scale_gamma)
