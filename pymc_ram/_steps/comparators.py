"""The algorithms that Vihola (2012) compares RAM with. Each is the same loop with another adaptation rule."""

import inspect
from collections.abc import Mapping
from typing import Any, Literal

from numpy.typing import ArrayLike
from pymc import Model
from pymc.util import RandomGenerator

from .._adaptation.rules import Rule, ShapeRule
from .._model.layout import Point
from .arguments import Options, Vars, check_gamma
from .grouping import Groups
from .paper import PAPER, PaperStep
from .ram import RAM


def _covariance_rule(rule: Rule, d: int) -> Rule:
    return rule._replace(shape=ShapeRule.COVARIANCE, spread=2.38 / d**0.5)


class AM(PaperStep):
    """Adaptive Metropolis, which learns its proposal from the covariance of the chain.

    In d dimensions, the random walk's ``S @ S.T`` is ``2.38**2 / d`` times the running covariance. So the
    posterior must have a finite variance. This step is here for comparisons: use `RAM` for real work.
    ``AM.paper()`` has the settings of Vihola (2012).

    Parameters
    ----------
    vars, steps_per_draw, proposal, df, cov, adapt
        As in `RAM`.
    fast_start : bool, default True
        Whether RAM's fast start finds the first covariance, before this step's own rule takes over.
    gamma : float, default 1
        The covariance's gain at iteration n is ``n**-gamma``. The default gives the sample covariance, and
        ``AM.paper()`` has 2/3.
    eigenvalue_bounds, groups, model, initial_point, compile_kwargs, rng, blocked
        As in `RAM`.

    References
    ----------
    Haario, H., Saksman, E. and Tamminen, J. (2001). An adaptive Metropolis algorithm.

    Examples
    --------
    >>> import pymc as pm
    >>> from pymc_ram import AM
    >>> with pm.Model():
    ...     pm.Laplace("y", pm.Normal("level"), pm.HalfNormal("spread"), observed=[0.1, 0.4, 0.9])
    ...     idata = pm.sample(step=AM(), chains=2, cores=1)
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
        groups: Groups = None,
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
    """Adaptive scaling Metropolis, which learns the size of its proposal but not the shape.

    The proposal grows while the acceptance rate is above its target, and shrinks while it is below. Its shape
    is that of `cov`, or the one that the fast start finds. This step is here for comparisons: use `RAM` for
    real work. ``ASM.paper()`` has the settings of Vihola (2012).

    Parameters
    ----------
    vars, steps_per_draw, target_accept, proposal, df, cov, adapt, fast_start
        As in `RAM`.
    gamma : float, default 2/3
        At iteration n, the logarithm of the scale changes by ``n**-gamma * (alpha - target_accept)``, where
        `alpha` is that iteration's acceptance probability.
    jumps : bool or "auto", default "auto"
        This step makes t-pCN moves only if you pass True.
    eigenvalue_bounds, groups, interweave, take_turns, model, initial_point, compile_kwargs, rng, blocked
        As in `RAM`.

    Examples
    --------
    >>> import pymc as pm
    >>> from pymc_ram import ASM
    >>> with pm.Model():
    ...     pm.Laplace("y", pm.Normal("level"), pm.HalfNormal("spread"), observed=[0.1, 0.4, 0.9])
    ...     idata = pm.sample(step=ASM(), chains=2, cores=1)
    """

    name = "asm"
    _is_ram = False
    _paper = PaperStep._paper

    def __init__(self, vars: Vars = None, **arguments: Any) -> None:
        if "emulate" in arguments:
            raise TypeError(
                f"{type(self).__name__} takes no `emulate`: only RAM's rule can tune on an emulator."
            )
        super().__init__(vars, emulate=False, **arguments)

    vars(__init__)["__signature__"] = inspect.Signature(
        [each for each in inspect.signature(RAM.__init__).parameters.values() if each.name != "emulate"]
    )

    def _own_rule(self, rule: Rule, d: int) -> Rule:
        return rule._replace(shape=ShapeRule.FIXED, adapt_scale=True, scale_gamma=rule.gamma)


class ASWAM(ASM):
    """Adaptive scaling within adaptive Metropolis.

    The proposal has the shape of the chain's covariance, as in `AM`, and a scale that adapts as in `ASM`. So
    the posterior must have a finite variance. This step is here for comparisons: use `RAM` for real work.
    ``ASWAM.paper()`` has the settings of Vihola (2012).

    Parameters
    ----------
    vars : list of model variables, optional
        As in `RAM`.
    gamma : float, default 1
        The covariance's gain at iteration n is ``n**-gamma``. ``ASWAM.paper()`` has 2/3.
    scale_gamma : float, default 2/3
        The scale's gain at iteration n is ``n**-scale_gamma``.
    **arguments
        Any other argument of `ASM`.

    Examples
    --------
    >>> import pymc as pm
    >>> from pymc_ram import ASWAM
    >>> with pm.Model():
    ...     pm.Laplace("y", pm.Normal("level"), pm.HalfNormal("spread"), observed=[0.1, 0.4, 0.9])
    ...     idata = pm.sample(step=ASWAM(), chains=2, cores=1)
    """

    name = "aswam"
    _paper = {**ASM._paper, "gamma": 2 / 3}

    def __init__(
        self, vars: Vars = None, *, gamma: float = 1.0, scale_gamma: float = 2 / 3, **arguments: Any
    ) -> None:
        check_gamma("scale_gamma", scale_gamma)
        self._scale_gamma = float(scale_gamma)
        super().__init__(vars, gamma=gamma, **arguments)

    def _own_rule(self, rule: Rule, d: int) -> Rule:
        return _covariance_rule(rule, d)._replace(adapt_scale=True, scale_gamma=self._scale_gamma)
