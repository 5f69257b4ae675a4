"""A block's black boxes as tuning sees them. `_surrogate.oracle` says what each method is for."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

import numpy as np

from .._blackbox.tape import CURSOR, Recording, Script, Tape, script_of
from .._kernels.chain import Chain
from .._process.errors import is_from_model
from .._surrogate.noise_scale import NoiseScale
from .._surrogate.oracle import Call, Unsuited
from .block import BlockDensity

_NEAR = 5.0  # in each coordinate, which may be a logarithm


class Best:
    """The highest log density that was seen, and where."""

    lp, x = -np.inf, np.zeros(0)

    def see(self, x: np.ndarray, lp: float) -> None:
        if lp > self.lp:
            self.lp, self.x = lp, x.copy()


class BlockOracle:
    def __init__(self, chain: Chain, best: Best) -> None:
        self._chain, self._best = chain, best
        self.script: Script = ()
        self.noise_scale: NoiseScale | None = None

    @property
    def density(self) -> BlockDensity:
        assert isinstance(self._chain.density, BlockDensity)
        return self._chain.density

    @property
    def rng(self) -> np.random.Generator:
        return self._chain.rng

    @property
    def is_log(self) -> np.ndarray:
        return self.density.extent.is_log

    @property
    def evaluations(self) -> int:
        return self._chain.evaluations

    @property
    def is_repeatable(self) -> bool:
        return not (self.density.gate.repeats and self.density.gate.repeats.findings)

    def others(self) -> np.ndarray:
        return self.density.feeders.values()

    # True calls

    def begin(self, x: np.ndarray) -> Call:
        self._chain.notes = recording = Recording()
        self._chain.log_density(x)
        self.script = script_of(heard := recording.latest)
        if not any(np.size(v) for entry in heard for v in entry.outputs) or not all(
            k for k, _ in self.script
        ):
            raise Unsuited("its black boxes do not return arrays of real numbers")
        return self.latest()

    def end(self) -> None:
        self._chain.notes = None

    def evaluate(self, points: np.ndarray) -> list[Call]:
        self.density.read_context()
        calls = []
        for point in points:
            self._chain.log_density(point)
            calls.append(self.latest())
        return calls

    def latest(self) -> Call:
        state, heard, outputs = self._chain.state, self._chain.notes.latest, None
        x, lp = state.y[0].copy(), state.proposed_lp
        self._best.see(x, lp)
        if script_of(heard) == self.script:
            flat = np.concatenate([v for entry in heard for v in entry.outputs], axis=None, dtype=np.float64)
            flat = self.noise_scale.misfit(x, flat) if self.noise_scale else flat
            outputs = flat if np.isfinite(flat).all() else None
        return Call(x, self.others(), outputs, lp)

    @contextmanager
    def venturing(self) -> Iterator[None]:
        """`initvals` may be there to avoid such places. But a `black_box` says what it may raise."""
        try:
            yield
        except Exception as error:
            if self.density.gate.ledger.ops or not is_from_model(error):
                raise
            self._chain.evaluations += 1

    # Free ones

    @contextmanager
    def _playing(self) -> Iterator[Tape]:
        tape, evaluations = self.density.gate.tape, self._chain.evaluations
        tape.load(self.script)
        with tape.playing():
            yield tape
        self._chain.evaluations = evaluations

    def _played(self, tape: Tape, x: np.ndarray, outputs: np.ndarray) -> float | None:
        """None if the model raises, as when it reads outputs that no box would give as an index."""
        tape.values[:], tape.head[CURSOR] = outputs, 0
        try:
            return self._chain.log_density(x)
        except Exception as error:
            if not is_from_model(error):
                raise
        return None

    def replay(self, points: np.ndarray, outputs: Iterable[np.ndarray], prior: bool = False) -> np.ndarray:
        found, noise = np.full(len(points), -np.inf), self.noise_scale
        with self._playing() as tape:
            for i, (x, values) in enumerate(zip(points, outputs, strict=False)):
                if (lp := self._played(tape, x, noise.outputs(x, values) if noise else values)) is not None:
                    found[i] = self.density.target.terms[self.density.is_prior].sum() if prior else lp
        return np.where(found < np.inf, found, -np.inf)

    def inputs_at(self, x: np.ndarray, outputs: np.ndarray) -> object:
        with self._playing() as tape, tape.listening() as heard:
            lp = self._played(tape, x, outputs)
        return [] if lp is None else [entry.inputs for entry in heard]


class CompiledOracle(BlockOracle):
    """For a density with no black box. It has one idle output, and a replay is a true evaluation."""

    def begin(self, x: np.ndarray) -> Call:
        return self.evaluate(x[None])[0]

    def latest(self) -> Call:
        x, lp = self._chain.state.y[0].copy(), self._chain.state.proposed_lp
        return Call(x, self.others(), np.zeros(1) if lp > -np.inf else None, lp)

    def replay(self, points: np.ndarray, outputs: Iterable[np.ndarray], prior: bool = False) -> np.ndarray:
        """The prior is NaN far away, since all terms are evaluated and a compiled solver may hang."""
        found, chain, terms = np.full(len(points), np.nan), self._chain, self.density.target.terms
        is_near = (np.abs(points - chain.state.x) <= _NEAR).all(axis=1)
        for i in np.flatnonzero(is_near) if prior else range(len(points)):
            lp = chain.log_density(points[i])
            found[i] = terms[self.density.is_prior].sum() if prior else lp
        return found

    def inputs_at(self, x: np.ndarray, outputs: np.ndarray) -> object:
        return x.tobytes()
