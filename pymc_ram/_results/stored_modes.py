"""The local proposals of several modes as one vector. See docs/development/formats.md."""

from collections.abc import Sequence

import numpy as np

from .._kernels.multimodal import LocalProposal
from .._kernels.transport import TransportMap
from .record import Saved, pack, unpack

_SOME = 0.04  # more than a negligible mode is given


def flatten(modes: Sequence[LocalProposal]) -> np.ndarray:
    parts = []
    for mode in modes:
        transport = mode.transport.flatten() if mode.transport else np.zeros(0)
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
        own = TransportMap.unflatten(transport, d) if size else None
        modes.append(LocalProposal(S, centre, factor.T, length, own, weight, int(label)))
    return modes


def disagree(states: Sequence[Saved]) -> bool:
    """Whether one chain has more modes of some weight than another has at all."""
    weights = [_weights(modes_of(saved)) for saved in states if not saved.annexes["map"].is_lost]
    return bool(weights and max((each > _SOME).sum() for each in weights) > min(map(len, weights)))


def _weights(modes: Sequence[LocalProposal]) -> np.ndarray:
    return np.bincount([m.label for m in modes], [m.weight for m in modes]) if modes else np.ones(1)
