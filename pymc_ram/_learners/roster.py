"""Noticing that PyMC's own steps share a model with a random log density."""

from collections.abc import Iterable
from weakref import WeakKeyDictionary

from pymc import Model

from .._chain.learner import Host, Learner

_ROSTERS: WeakKeyDictionary[Model, set[str]] = WeakKeyDictionary()


def roster_of(model: Model) -> set[str]:
    """The variables that this package's steps move in the running chain.

    PyMC tells a step nothing of its neighbours. So a model's steps share this set, and are pickled with it.
    """
    return _ROSTERS.setdefault(model, set())


class RosterLearner(Learner):
    """Enters a block in the roster, and warns if some of the `needed` variables never are.

    PyMC's steps evaluate the whole model afresh at both points, and a Simulator's noise then biases them.
    """

    def __init__(self, roster: set[str], own: Iterable[str], needed: Iterable[str]) -> None:
        self._roster, self._own, self._needed = roster, tuple(own), tuple(needed)

    def report(self, chain: Host) -> dict[str, float]:
        self._roster.update(self._own)
        return {}

    def check(self, chain: Host) -> None:
        # At a chain's first draw, and a resumed one's, the later steps have not yet had their turn.
        if self._roster.issuperset(self._own) and (
            strangers := [name for name in self._needed if name not in self._roster]
        ):
            chain.monitor.note(
                "strangers",
                f"Other steps move {', '.join(strangers)}, and the model has a Simulator. They simulate "
                "afresh at every evaluation, so their draws are not exact. Give each variable to a RAM, "
                "and marginalise the discrete ones.",
            )
