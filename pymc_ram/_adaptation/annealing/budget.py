"""How training shares out a limit on the evaluations."""

from typing import NamedTuple

from ..._surrogate import validation

_SEARCH, _COOLING, _UNTIL_REFINING, _VALIDATION = 0.12, 0.3, 0.55, 0.16  # shares of the whole
_MEASURING = 0.1
_MOST_VALIDATION, _MOST_MEASURING = 200, 40


class Budget(NamedTuple):
    """Refining gets what the other parts leave."""

    whole: float
    is_noisy: bool = False  # so its climbs make no call, and cooling gets their share

    @property
    def search(self) -> float:
        return _SEARCH * self.whole

    @property
    def cooling(self) -> float:
        return (_UNTIL_REFINING if self.is_noisy else _COOLING) * self.whole

    @property
    def until_refining(self) -> float:
        return _UNTIL_REFINING * self.whole

    @property
    def measuring(self) -> float:
        """For the acceptance rate of exact draws."""
        return min(_MEASURING * self.whole, _MOST_MEASURING)

    @property
    def validation(self) -> int:
        """For an approximate posterior."""
        return int(min(max(_VALIDATION * self.whole, validation.FEWEST + 2), _MOST_VALIDATION))
