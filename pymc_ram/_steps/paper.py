"""The settings of the experiments in Vihola (2012), and the `paper` constructor that applies them."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from .arguments import Vars
from .base import AdaptiveStep

PAPER = {"proposal": "student", "df": 1.0, "adapt": "always", "fast_start": False, "steps_per_draw": 1}


class PaperStep(AdaptiveStep):
    """Base of the steps that appear in Vihola (2012). `_paper` holds the arguments that were used there."""

    _paper: ClassVar[Mapping[str, Any]] = {**PAPER, "target_accept": 0.234, "jumps": False}

    @classmethod
    def paper(cls, vars: Vars = None, **overrides: Any) -> Self:
        """Build the step as Vihola (2012) ran it.

        It has a Student proposal with one degree of freedom and, except in `AM`, a target acceptance rate of
        0.234. It stores every iteration, and it adapts for ever. It has no fast start, no t-pCN moves and no
        emulator. Use it to reproduce the paper, and plain ``RAM()`` for real work.

        Parameters
        ----------
        vars : list of model variables, optional
            The variables to sample. By default, every continuous free variable.
        **overrides
            Arguments of the step, which replace the paper's settings. For the rows of `AM` and `ASWAM` that
            the paper marks with a dagger, pass ``gamma=1``.

        Returns
        -------
        step
            An instance of this class.

        Examples
        --------
        >>> import pymc as pm
        >>> from pymc_ram import RAM
        >>> with pm.Model():
        ...     pm.Laplace("y", pm.Normal("level"), pm.HalfNormal("spread"), observed=[0.1, 0.4, 0.9])
        ...     idata = pm.sample(step=RAM.paper(steps_per_draw=20), chains=2, cores=1)
        """
        return cls(vars, **{**cls._paper, **overrides})
