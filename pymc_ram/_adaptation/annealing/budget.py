"""How the stages of training share a limit on the solver's evaluations."""

from typing import NamedTuple

from ..._surrogate import validation

_SEARCH = 0.12  # share of the budget for the search of the prior
_COOLING = 0.3  # share for cooling
_UNTIL_REFINING = 0.55  # share for all that precedes refining: the search, cooling and the climbs
_VALIDATION = 0.16  # share for validating an approximate posterior
_MEASURING = 0.1  # share for measuring the acceptance rate
_MOST_VALIDATION = 200  # the most evaluations for validating
_MOST_MEASURING = 40  # the most evaluations for measuring


class Budget(NamedTuple):
    """The evaluations that each stage of training may make. Refining gets what the other stages leave."""

    whole: float
    is_noisy: bool = False  # a noisy solver is climbed on its emulator, so cooling gets the climbs' share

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
        """The evaluations that measure the acceptance rate of delayed acceptance, if the draws are exact."""
        return min(_MEASURING * self.whole, _MOST_MEASURING)

    @property
    def validation(self) -> int:
        """The evaluations that validate the emulator, if the draws are approximate."""
        return int(min(max(_VALIDATION * self.whole, validation.FEWEST + 2), _MOST_VALIDATION))
