"""The settings of the paper's experiments."""

from collections.abc import Mapping
from typing import Any, ClassVar, Self

from .arguments import Vars
from .base import AdaptiveStep

PAPER = {"proposal": "student", "df": 1.0, "adapt": "always", "fast_start": False, "steps_per_draw": 1}


class PaperStep(AdaptiveStep):
    """A step that the paper ran."""

    _paper: ClassVar[Mapping[str, Any]] = {**PAPER, "target_accept": 0.234, "jumps": False, "emulate": False}

    @classmethod
    def paper(cls, vars: Vars = None, **overrides: Any) -> Self:
        """Return the algorithm as Vihola (2012) ran it. Keyword arguments override its settings.

        It has a Student proposal with one degree of freedom, a target acceptance rate of 0.234,
        no fast start and one iteration per draw, and it adapts for ever.
        """
        return cls(vars, **{**cls._paper, **overrides})
