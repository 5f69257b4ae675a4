"""Looking for the subjects' other modes with true calls, since an emulator knows only its own."""

from collections.abc import Iterator, Sequence

from .._adaptation.chain import TuningChain
from .._adaptation.modes.by_group import LARGEST, GroupModes
from .._diagnostics import group_modes
from .._diagnostics.monitor import Finding
from .._model.layout import Point
from . import shared_modes
from .block import Block

_AMPLE = 2000  # solves in a chain's budget, of which the search then takes under a third


def findings(blocks: Sequence[Block], host: Block, point: Point, budget: float) -> Iterator[Finding]:
    """The blocks must be using the solver."""
    assert host.sampler
    if budget < _AMPLE or host.layout.d > LARGEST:
        return
    tuning = TuningChain(host.chain_aside(point), host.sampler.metropolis, host.plan.tuning)
    modes = GroupModes(tuning, host.plan.tuning)
    if (has_second := modes.search_briefly()).any():
        yield group_modes.beyond_emulators(has_second, host.plan.naming)
    elif shared_modes.exists(blocks, point, host, modes):
        yield group_modes.SHARED
