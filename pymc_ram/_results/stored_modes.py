"""The local proposals of several modes as one vector. See docs/development/formats.md."""

from collections.abc import Sequence

import numpy as np

from .._kernels.multimodal import LocalProposal
from . import stored_map
from .record import Saved, pack, unpack


def flatten(modes: Sequence[LocalProposal]) -> np.ndarray:
    parts = []
    for mode in modes:
        transport = stored_map.flatten(mode.transport) if mode.transport else np.zeros(0)
        figures = np.array([mode.weight, mode.label, mode.length, len(transport)])
        parts += [figures, mode.centre, pack(np.array([mode.S, mode.columns.T])), transport]
    return np.concatenate(parts, axis=None)


def modes_of(saved: Saved) -> list[LocalProposal]:
    """None if the chain has one, or if they are lost."""
    vector, d = saved.annexes["map"].content, saved.header.layout.d
    modes = []
    for _ in range(saved.modes if saved.modes > 1 and vector is not None else 0):
        assert vector is not None
        weight, label, length, size = vector[:4].tolist()
        _, centre, factors, transport, vector = np.split(vector, np.cumsum([4, d, d * (d + 1), int(size)]))
        S, factor = unpack(factors.reshape(2, -1))
        own = stored_map.unflatten(transport, d) if size else None
        modes.append(LocalProposal(S, centre, factor.T, length, own, weight, int(label)))
    return modes
