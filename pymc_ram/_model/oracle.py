"""The oracles through which tuning evaluates a block. `_surrogate.oracle` documents their methods."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import numpy as np

from .._blackbox.tape import Entry, Recording, Script, Tape, describe, script_of
from .._kernels.chain import Chain, Density
from .._kernels.domain import Domain
from .._process import slow_calls
from .._process.errors import is_from_model
from .._surrogate.emulator import Emulator
from .._surrogate.noise_scale import NoiseScale
from .._surrogate.oracle import Call, Unsuited
from . import replay
from .block import BlockDensity
from .emulated import EmulatedDensity

_NEAR = 5.0  # the distance from the chain, in each unconstrained coordinate, within which no hang is feared


class Best:
    """The highest log density seen so far, and its point."""

    lp, x = -np.inf, np.zeros(0)

    def see(self, x: np.ndarray, lp: float) -> None:
        if lp > self.lp:
            self.lp, self.x = lp, x.copy()


class BlockOracle:
    """The `Oracle` of a block with black boxes. It calls them, or replays the model on given outputs."""

    def __init__(self, chain: Chain, best: Best, batch: int = 1) -> None:
        self._chain, self._best, self.batch, self.evaluated = chain, best, batch, 0
        self.script: Script = ()
        self.boxes, self._inputs = "", 0
        self.noise_scale: NoiseScale | None = None
        self.noise, self.log = 0.0, list[Call]()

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
    def is_interval(self) -> np.ndarray:
        return self.density.extent.is_interval

    @property
    def domain(self) -> Domain:
        return self.density.extent.domain(self._chain.state.x)

    @property
    def may_hang(self) -> bool:
        return self.density.may_hang

    @property
    def is_mixture(self) -> bool:
        return self.density.is_mixture

    @property
    def size(self) -> int:
        return self.density.size

    @property
    def calls_each(self) -> int:
        return self._chain.calls_each

    @property
    def checksums(self) -> list[int]:
        return [each.checksum() for each in self.density.observations]

    @property
    def is_noisy(self) -> bool:
        return self.density.is_noisy

    @property
    def is_repeatable(self) -> bool:
        return not (self.density.gate.repeats and self.density.gate.repeats.findings)

    def others(self) -> np.ndarray:
        return self.density.feeders.values()

    # Methods that make or read true calls of the black boxes

    def begin(self, x: np.ndarray) -> Call:
        self._chain.notes = recording = Recording()
        self._chain.log_density(x)
        self.script = script_of(heard := recording.latest)
        self.boxes = describe(heard)
        self._inputs = sum(array.size for entry in heard for array in entry.arrays)
        if not any(np.size(v) for entry in heard for v in entry.outputs) or not all(
            k for k, _ in self.script
        ):
            raise Unsuited("its black boxes do not return arrays of real numbers")
        return self.latest()

    def end(self) -> None:
        self._chain.notes = self.noise_scale = None
        self.noise = 0.0

    def evaluate(self, points: np.ndarray, is_venture: bool = False) -> list[Call]:
        if 1 < self.batch < len(points):
            rounds = np.split(points, range(self.batch, len(points), self.batch))
            return [call for each in rounds for call in self.evaluate(each, is_venture)]
        self.density.read_context()
        self.evaluated += len(points)
        with (
            slow_calls.watching() if is_venture else nullcontext(),
            self.density.fetching(self._chain, points),
        ):
            return [self._call(point, is_venture) for point in points]

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        return np.array([call.lp for call in self.evaluate(points, is_venture=True)])

    def _call(self, x: np.ndarray, is_venture: bool) -> Call:
        try:
            if self.density.fetched(self._chain, x) is not None:
                return self.latest()
        except Exception as error:
            if not is_venture or not is_from_model(error):
                raise
            self._chain.evaluations += 1
        self.log.append(Call(x.copy(), self.others(), None, -np.inf))
        return self.log[-1]

    def latest(self) -> Call:
        state, heard, outputs = self._chain.state, self._chain.notes.latest, None
        x, lp = state.y[0].copy(), state.proposed_lp
        self._best.see(x, lp)
        if script_of(heard) == self.script:
            flat = np.concatenate([v for entry in heard for v in entry.outputs], axis=None, dtype=np.float64)
            outputs = flat if np.isfinite(flat).all() else None
        self.log.append(Call(x, self.others(), outputs, lp))
        return self.as_read(self.log[-1])

    def as_read(self, call: Call) -> Call:
        if not self.noise_scale or call.outputs is None:
            return call
        misfit = self.noise_scale.misfit(call.x, call.outputs)
        return call._replace(outputs=misfit if np.isfinite(misfit).all() else None)

    # Methods that call no black box

    @contextmanager
    def _playing(self) -> Iterator[Tape]:
        (tape := self.density.gate.tape).load(self.script)
        with tape.playing():
            yield tape

    def parts(self, points: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        density, noise = self.density, self.noise_scale
        with self._playing() as tape, np.errstate(all="ignore"):
            outputs = noise.outputs(points, outputs) if noise else outputs
            terms = replay.terms(density.target, tape, points, outputs)
            found = np.array(
                [terms[:, density.is_prior].sum(axis=1), terms[:, ~density.is_prior].sum(axis=1)]
            )
        return np.where(found < np.inf, found, -np.inf)

    def replay(self, points: np.ndarray, outputs: np.ndarray, power: float = 1.0) -> np.ndarray:
        priors, likelihoods = self.parts(points, outputs)
        with np.errstate(over="ignore"):
            return np.asarray(priors + power * likelihoods if power else priors)

    def emulated(self, emulator: Emulator, tempering: np.ndarray) -> Density:
        return EmulatedDensity(self.density, emulator, tempering)

    def _calls_at(self, x: np.ndarray, outputs: np.ndarray) -> list[Entry]:
        (tape := self.density.gate.tape).load(self.script)
        return replay.calls(self.density.target, tape, x, outputs)

    def inputs_at(self, x: np.ndarray, outputs: np.ndarray) -> object:
        return [entry.inputs for entry in self._calls_at(x, outputs)]

    def inputs(self, points: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        found = np.full((len(points), self._inputs), np.nan)
        for row, x in zip(found, points, strict=True):
            arrays = [array for entry in self._calls_at(x, outputs) for array in entry.arrays]
            if sum(array.size for array in arrays) == len(row):
                row[:] = np.concatenate(arrays, axis=None)
        return found


class CompiledOracle(BlockOracle):
    """The `Oracle` of a density with no black box.

    Each `Call` has one dummy output, and a replay is a true evaluation.
    """

    def __init__(self, chain: Chain, best: Best) -> None:
        super().__init__(chain, best)
        self._sums = replay.Sums(self.density.is_prior, self.density.extent.ceiling)

    def begin(self, x: np.ndarray) -> Call:
        return self.evaluate(x[None])[0]

    def evaluate(self, points: np.ndarray, is_venture: bool = False) -> list[Call]:
        found = zip(points, self.log_densities(points).tolist(), strict=True)
        return [Call(x.copy(), np.zeros(0), np.zeros(1) if lp > -np.inf else None, lp) for x, lp in found]

    def parts(self, points: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        self._chain.evaluations += len(points)
        return self._sums.at(points, self._chain)

    def log_densities(self, points: np.ndarray) -> np.ndarray:
        return self.replay(points, np.zeros(0))

    def replay(self, points: np.ndarray, outputs: np.ndarray, power: float = 1.0) -> np.ndarray:
        """Return the log density at each point, with the likelihood raised to the `power`.

        All terms are evaluated, even at power 0. So if a term may hang, points far from the chain are skipped
        at power 0, and get NaN.
        """
        if power or not self.may_hang:
            return super().replay(points, outputs, power)
        is_near = (np.abs(points - self._chain.state.x) <= _NEAR).all(axis=1)
        found = np.where((points < self.density.extent.ceiling).all(axis=1), np.nan, -np.inf)
        found[is_near] = super().replay(points[is_near], outputs, power)
        return found

    def inputs_at(self, x: np.ndarray, outputs: np.ndarray) -> object:
        return x.tobytes()
