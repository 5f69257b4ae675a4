"""The prior's scale in each coordinate, and draws from it that a solver can bear."""

import numpy as np

from ..._algebra import algebra
from ..._surrogate.oracle import Call, Oracle
from ..restraint import MARGIN
from .newton import LocalGaussian, Peak, maximise

_LENGTHS = 4.0 ** np.arange(-20, 21)  # times a coordinate's size
_SPAN = 2.5  # standard deviations of the draws that fit in their room
_FAR = 25.0  # in a logarithm, where nothing can hang
_ON_A_CIRCLE = 1.0  # the most that a width may be. A Gaussian's is then 2, about as a uniform angle's
_DECIBELS = 5.0  # or so, make a factor of e. No usual logarithm has smaller units
_STENCIL = np.array([-2.0, -1.0, 1.0, 2.0])
_DIFFERENCES = np.array(  # the first four, from the changes at those offsets
    [[0, -0.5, 0.5, 0], [0, 1, 1, 0], [-0.5, 1, -1, 0.5], [1, -4, -4, 1]]
)


def size_of(x: np.ndarray) -> np.ndarray:
    return np.where(x == 0, 1.0, np.abs(x))


class Prior:
    deviations: np.ndarray | float = 0.0
    """The posterior's, where a chain has shown them. A value near 0 is then no sign of a small scale."""

    def __init__(self, oracle: Oracle, start: Call) -> None:
        self._start, self._is_log, self._is_plain = (
            start.x,
            oracle.is_log,
            np.full(len(start.x), not oracle.may_hang),
        )
        self._log_room = MARGIN + np.abs(start.x) * oracle.is_interval if oracle.may_hang else _FAR

        def log_prior(points: np.ndarray) -> np.ndarray:
            assert start.outputs is not None
            return oracle.replay(points, start.outputs, prior=True)

        (level,), self.widths = log_prior(start.x[None]), np.ones(len(start.x))
        """A rough standard deviation, or inf where the prior is flat. It is 1 for a logarithm."""
        for i in np.flatnonzero(~self._is_log):
            steps = np.outer(_LENGTHS, size_of(start.x) * (np.arange(len(start.x)) == i))
            bends = 2 * level - log_prior(start.x + steps) - log_prior(start.x - steps)
            at = np.argmax(bends > 0.25)
            self.widths[i] = steps[at, i] / min(bends[at], 4.0) ** 0.5 if bends[at] > 0.25 else np.inf
        circles = oracle.domain.circles
        self.widths[circles] = np.minimum(self.widths[circles], _ON_A_CIRCLE)
        scale = np.where(np.isinf(self.widths), size_of(start.x), self.widths)
        self._peak = maximise(log_prior, Peak(start.x, level, LocalGaussian.unknown(scale)), MARGIN / 2)

    def scale_at(self, x: np.ndarray) -> np.ndarray:
        """What a climb from there begins with. Under a vague prior the size of the value stands in."""
        return np.where(
            self._is_log, 1.0, np.minimum(self.widths, 2 * np.maximum(size_of(x), self.deviations))
        )

    def rule_out_logarithms(self, oracle: Oracle, start: Call, inputs: np.ndarray) -> None:
        """Stop holding back the draws of an input if the outputs bend too slowly for it to be one."""
        is_held = (self._limits(start.x)[1] < 1) & np.isfinite(self.widths)
        if not len(held := inputs[is_held[inputs]]):
            return
        offsets = np.vstack([np.outer(_STENCIL, np.arange(len(start.x)) == i) for i in held])
        calls = oracle.evaluate(start.x + offsets, is_venture=True)
        for i, some in zip(held, np.split(np.arange(len(calls)), len(held)), strict=True):
            if all(calls[j].outputs is not None for j in some):
                with algebra():
                    changes = np.array([calls[j].outputs for j in some]) - start.outputs
                    low, high = np.linalg.norm(_DIFFERENCES @ changes, axis=1).reshape(2, 2).sum(axis=1)
                    self._is_plain[i] = low > _DECIBELS**2 * high

    def _limits(self, mode: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far from the start a draw may lie, and the factor that keeps most draws so near."""
        size = np.maximum(np.abs(self._start), np.abs(mode))
        room = np.where(self._is_log, self._log_room, np.where(self._is_plain, np.inf, 2 * (MARGIN + size)))
        deviations = np.linalg.norm(self._peak.gaussian.root, axis=0)
        return room, np.where(self._is_log, 1.0, np.minimum(room / _SPAN / deviations, 1.0))

    def draw(self, rng: np.random.Generator, mode: np.ndarray, widening: float = 1.0) -> np.ndarray:
        return np.asarray(self.draws(rng, mode, np.array([widening]))[0])

    def draws(self, rng: np.random.Generator, mode: np.ndarray, widenings: np.ndarray) -> np.ndarray:
        normal = rng.standard_normal((len(widenings), len(mode)))
        return self._from_peak(widenings[:, None] * normal @ self._peak.gaussian.root, mode)

    def at(self, deviations: np.ndarray, mode: np.ndarray) -> np.ndarray:
        """The points at which every coordinate lies so many standard deviations from the peak."""
        return self._from_peak(np.outer(deviations, np.linalg.norm(self._peak.gaussian.root, axis=0)), mode)

    def _from_peak(self, offsets: np.ndarray, mode: np.ndarray) -> np.ndarray:
        return self.limited(
            self._start + self._limits(mode)[1] * (self._peak.x - self._start + offsets), mode
        )

    def limited(self, points: np.ndarray, mode: np.ndarray) -> np.ndarray:
        """A solver may hang on a rate of 1e42, and an untransformed coordinate may still be a logarithm."""
        room = self._limits(mode)[0]
        return np.asarray(np.clip(points, self._start - room, self._start + room))
