"""How tuning shares out a budget of calls."""

from typing import NamedTuple, Self

from .._surrogate import validation

_SEARCH, _VALIDATION = 0.45, 0.16
_PAUSE = 0.135  # after which an approximate run trains first, if most climbs agree
_MOST_VALIDATION = 200
_SUNDRY = 14  # for the starting point and the repeats


class Budget(NamedTuple):
    """In evaluations. Training gets what the others leave."""

    whole: float

    @classmethod
    def of(cls, calls: float, calls_each: int) -> Self:
        return cls(calls / calls_each - _SUNDRY)

    @property
    def search(self) -> float:
        return _SEARCH * self.whole

    @property
    def pause(self) -> float:
        return _PAUSE * self.whole

    @property
    def validation(self) -> int:
        """Of an approximate posterior."""
        return int(min(max(_VALIDATION * self.whole, validation.FEWEST + 2), _MOST_VALIDATION))
