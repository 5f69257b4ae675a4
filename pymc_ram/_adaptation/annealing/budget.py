"""How training shares out a limit on the evaluations."""

from typing import NamedTuple

from ..._surrogate import validation

_SEARCH, _COOLING, _UNTIL_REFINING, _VALIDATION = 0.12, 0.3, 0.55, 0.16  # shares of the whole
_MOST_VALIDATION = 200


class Budget(NamedTuple):
    """Refining gets what the other parts leave."""

    whole: float

    @property
    def search(self) -> float:
        return _SEARCH * self.whole

    @property
    def cooling(self) -> float:
        return _COOLING * self.whole

    @property
    def until_refining(self) -> float:
        return _UNTIL_REFINING * self.whole

    @property
    def validation(self) -> int:
        """For an approximate posterior."""
        return int(min(max(_VALIDATION * self.whole, validation.FEWEST + 2), _MOST_VALIDATION))
