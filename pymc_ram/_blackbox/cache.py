"""Looking up a black box's calls in the cache file, and checking that the stored results are not stale."""

import numpy as np

from . import handover, packing, store
from .ledger import Answer
from .rounding import differ, differences
from .solver import brief
from .store import Row
from .task import Task

_CHECKED = 3  # stored results that are computed again when a file is checked for staleness
_NOISE_CALLS = 5  # extra calls made to reveal rounding noise, which may take only a few distinct values


class Cache:
    """The part of a cache file that belongs to one `Task`: one function with one set of fixed arguments."""

    def __init__(self, task: Task) -> None:
        assert task.solver.cache
        self._task, self._path, self._form = task, task.solver.cache, task.arguments.form

    @property
    def store(self) -> store.Store:
        return store.at(self._path)

    def answer(self, inputs: list[np.ndarray], is_exact: bool) -> Answer:
        return self.find(inputs, is_exact) or self.call(inputs)

    def find(self, inputs: list[np.ndarray], is_exact: bool) -> Answer | None:
        """Return the stored answer for these inputs, if there is one.

        A chain needs `is_exact`, so that it replays bit for bit. Other callers also accept inputs that differ
        by rounding, since another compiled graph rounds the same draw differently.
        """
        if self._form not in self._task.solver.trusted:
            self._examine()
        file, form, holds = self.store, self._form, self._task.solver.still_holds
        key, packed = packing.key_of(form, inputs), packing.pack(inputs)
        rows = [row for row in file.find(form, key) if row.inputs == packed and holds(row.failure)]
        row = min(rows, key=lambda row: row.failure is not None, default=None)  # a retry may have succeeded
        if row is None and not is_exact:
            near = (row for each in packing.keys_near(form, inputs) for row in file.find(form, each))
            usable = (row for row in near if holds(row.failure))
            row = next((r for r in usable if handover.are_alike(packing.unpack(r.inputs), inputs)), None)
        return row and _stored(row)

    def call(self, inputs: list[np.ndarray]) -> Answer:
        """Run the function, and store its answer."""
        self.add(inputs, answer := self._task.run(inputs))
        return answer

    def add(self, inputs: list[np.ndarray], answer: Answer) -> None:
        failure = answer.failure and answer.failure.encode(errors="replace").decode()
        row = Row(packing.pack(inputs), packing.pack(answer.outputs), failure)
        self.store.add(self._form, packing.key_of(self._form, inputs), row)

    def examine_if_grown(self) -> None:
        if self._task.solver.trusted.get(self._form) != self.store.length():
            self._examine()

    def _examine(self) -> None:
        """Check the file for damage, and compute a few stored results again to check for staleness."""
        self.store.examine()
        # Files from earlier releases identify a call by its arguments' pickles, which `identity` digests.
        if (earlier := self._task.arguments.identity) != self._form and self.store.some(earlier, 1):
            self._form = earlier
        for row in self.store.some(self._form, _CHECKED):
            if self._task.solver.still_holds(row.failure):
                self.verify(packing.unpack(row.inputs), _stored(row))
        self._task.solver.trusted[self._form] = self.store.length()

    def verify(self, inputs: list[np.ndarray], stored: Answer) -> None:
        """Raise if the function no longer gives the `stored` answer.

        A timeout is no evidence either way. A new crash is tried once more, since a memory leak can cause one
        at any point. If a stored crash does not recur, no stored crash is replayed from then on.
        """
        if stored.is_timeout:
            return
        if (fresh := self._task.run(inputs)).is_crash and not stored.is_crash:
            fresh = self._task.run(inputs)
        if fresh.is_timeout or self._agree(inputs, fresh, stored):
            return
        if stored.is_crash:
            self._task.solver.replays_crashes = False
            return
        old, new = (a.failure or ", ".join(map(brief, a.outputs)) for a in (stored, fresh))
        self._task.solver.trusted.clear()
        raise self.store.refusal(
            f"is stale: it holds {old} for {self._task.described(inputs)}, which now gives {new}. The "
            "function or its data have changed. Delete the file, or choose another path. If they have not, "
            "the same input gave two results: from random numbers, state that is kept between calls, or "
            "files that chains share."
        )

    def _agree(self, inputs: list[np.ndarray], fresh: Answer, stored: Answer) -> bool:
        """Whether two answers for the same inputs are equal up to rounding.

        Each number is compared on its own scale. A difference that is tiny beside the largest output passes
        only if further calls show that the function has rounding noise.
        """
        if (fresh.failure is None) != (stored.failure is None):
            return False
        changed = list(map(differences, fresh.outputs, stored.outputs))
        if not any(each.any() for each in changed):
            return True
        if any(map(differ, fresh.outputs, stored.outputs)):
            return False
        for _ in range(_NOISE_CALLS):
            again = self._task.run(inputs).outputs
            if any(differences(a, b).any() for a, b in zip(again, fresh.outputs, strict=True)):
                return True
        return False


def _stored(row: Row) -> Answer:
    return Answer(packing.unpack(row.outputs), row.failure, is_replayed=True)
