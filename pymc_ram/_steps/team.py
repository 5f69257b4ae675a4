"""How steps that take turns find each other. PyMC tells a step nothing of its neighbours."""

import threading
import weakref
from collections.abc import Hashable
from itertools import takewhile
from typing import Generic, TypeVar

from pymc import Model

Member = TypeVar("Member")


class Team(threading.local, Generic[Member]):
    """A model's steps, in the order in which PyMC last called them.

    The first to be called in a draw leads: it plays for all that were called since its own last call.
    Nothing here depends on a chain's state, so each draw is a fixed sequence of exact moves.
    """

    def __init__(self) -> None:
        self._seats: list[tuple[weakref.ref[Member], Hashable]] = []
        self._played: list[weakref.ref[Member]] = []

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Team, ()  # the steps sit down again where they arrive

    def leave(self, step: Member) -> None:
        self._seats = [seat for seat in self._seats if seat[0]() not in (None, step)]
        self._played = [ref for ref in self._played if ref() not in (None, step)]

    def sit(self, step: Member, name: Hashable) -> None:
        """Take the last seat. Steps with equal names are copies."""
        self.leave(step)
        self._seats.append((weakref.ref(step), name))

    def to_play(self, step: Member, name: Hashable) -> list[Member]:
        """Those for which this step must now play, itself first. None if another has played for it."""
        if any(ref() is step for ref in self._played):
            return []
        first = next((i for i, (ref, _) in enumerate(self._seats) if ref() is step), len(self._seats))
        # A copy of this step leads another chain.
        later = takewhile(lambda seat: seat[1] != name, self._seats[first + 1 :])
        self._played = [ref for ref, _ in later]
        return [step, *(mate for ref in self._played if (mate := ref()) is not None)]


_TEAMS: weakref.WeakKeyDictionary[Model, Team] = weakref.WeakKeyDictionary()


def team_of(model: Model) -> Team:
    return _TEAMS.setdefault(model, Team())
