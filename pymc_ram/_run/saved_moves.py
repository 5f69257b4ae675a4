"""Rebuilding the steps of a run in an older format, for which `auto_blocks` now chooses other blocks."""

from collections.abc import Sequence
from contextlib import suppress
from typing import Any

import pymc as pm

from .._results import record
from .._results.blocks import StoredBlock
from .._steps.base import AdaptiveStep
from .._steps.ram import RAM

_SINCE = 9  # the first format whose runs have the blocks that `auto_blocks` chooses now


def with_saved_moves(
    steps: Sequence[AdaptiveStep], blocks: Sequence[StoredBlock], model: pm.Model
) -> list[AdaptiveStep]:
    """Return the steps adjusted to an old run: without the moves that it lacks, and with those that it has.

    If the two differ in more than such moves, the steps are returned unchanged, and the later checks refuse
    them.
    """
    has_solver = any(step._block.plan.subjects for step in steps)

    def may_differ(header: record.Header) -> bool:
        """Whether this is an interweaving move, or a block without groups beside a population's solver."""
        return bool(header.carried) or (has_solver and not header.layout.groups)

    saved = {block.name: block.states[0].header for block in blocks}
    kept = [step for step in steps if step._block.header.name in saved or not may_differ(step._block.header)]
    given, free = {step._block.header.name for step in kept}, {variable.name for variable in model.free_RVs}
    missing = [header for name, header in saved.items() if name not in given]
    if len(kept) == len(steps) or any(header.version >= _SINCE for header in saved.values()):
        return list(steps)
    if not all(
        may_differ(h) and free >= {*h.carried, *(s.variable for s in h.layout.slots)} for h in missing
    ):
        return list(steps)
    last = max((i for i, step in enumerate(kept) if step._block.plan.given.take_turns), default=len(kept))
    last += has_solver  # the subjects' block is first in a scan with a solver, and otherwise last
    return [*kept[:last], *(_built(header, model, has_solver) for header in missing), *kept[last:]]


def _built(header: record.Header, model: pm.Model, may_share_solver: bool) -> RAM:
    slots, groups = header.layout.slots, header.layout.groups
    given: dict[str, Any] = {
        "vars": [model[slot.variable] for slot in slots],
        "interweave": [model[name] for name in header.carried] or None,
        "take_turns": True,
        "groups": groups and {slot.variable: slot.dims.index(groups) for slot in slots},
        "proposal": header.proposal,
    }
    if may_share_solver:
        with suppress(ValueError):  # raised if the block does not feed the solver
            return RAM(**given, emulate=True, model=model)
    return RAM(**given, model=model)
