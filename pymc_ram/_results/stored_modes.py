"""The annex that holds a kernel's transport map, or else the local proposal of each of its modes."""

from collections.abc import Sequence

import numpy as np

from .._adaptation.options import TuningOptions
from .._kernels.metropolis import Metropolis
from .._kernels.multimodal import LocalProposal, Multimodal
from .._kernels.transport import TransportMap
from .codec import Tree, pack, unpack
from .record import Saved

_SOME = 0.04  # a mode counts above this weight, which is more than a negligible mode is given


def width(d: int, options: TuningOptions) -> int:
    """Return the length of the annex's pieces.

    A usual map takes about 11 rows, and the largest about 60. Where there are no maps, a mode takes about d.
    """
    return 4 * d + 16 if options.transport else (d + 16) * options.has_modes


def annex_of(kernel: Metropolis) -> Tree | None:
    if not isinstance(kernel, Multimodal):
        return {"map": kernel.transport.to_arrays()} if kernel.transport else None
    modes = [
        {
            "weight": float(mode.weight), "label": int(mode.label), "length": float(mode.length),
            "centre": mode.centre, "factors": pack(np.array([mode.S, mode.columns.T])),
            "map": mode.transport and mode.transport.to_arrays(),
        }
        for mode in kernel.modes
    ]  # fmt: skip
    return {"modes": modes}


def map_of(saved: Saved) -> TransportMap | None:
    """Return the chain's transport map, if it has one. With several modes, each has its own instead."""
    found = (saved.annexes["map"].content or {}).get("map")
    return TransportMap.from_arrays(found) if found else None


def modes_of(saved: Saved) -> list[LocalProposal]:
    """Return each mode's local proposal, or an empty list if there is one mode or the annex is lost."""
    modes = []
    for mode in (saved.annexes["map"].content or {}).get("modes", ()):
        (S, factor), own = unpack(mode["factors"]), mode["map"] and TransportMap.from_arrays(mode["map"])
        modes.append(
            LocalProposal(S, mode["centre"], factor.T, mode["length"], own, mode["weight"], mode["label"])
        )
    return modes


def disagree(states: Sequence[Saved]) -> bool:
    """Whether one chain has more modes of real weight than another chain has modes at all."""
    weights = [_weights(modes_of(saved)) for saved in states if not saved.annexes["map"].is_lost]
    return bool(weights and max((each > _SOME).sum() for each in weights) > min(map(len, weights)))


def _weights(modes: Sequence[LocalProposal]) -> np.ndarray:
    return np.bincount([m.label for m in modes], [m.weight for m in modes]) if modes else np.ones(1)
