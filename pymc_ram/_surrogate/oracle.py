"""The two things that tuning asks of a model: the true outputs at a point, and what any outputs imply."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple, TypeVar

import numpy as np

from .._blackbox.tape import CURSOR, Entry, Script, script_of
from .._kernels.driver import Driver
from .._model.block import BlockDensity
from .._process.errors import is_from_model
from .noise_scale import Spread

T = TypeVar("T")


class Call(NamedTuple):
    """One true evaluation."""

    x: np.ndarray
    others: np.ndarray  # what other blocks fed the boxes
    outputs: np.ndarray | None  # None unless they are finite, and of the usual shapes
    lp: float
    plausible_at: float = -np.inf  # the last draw of training at which it was, beside other blocks


class Oracle:
    """It holds the chain's driver, so it is made for one draw. With a spread, "outputs" are the misfits."""

    def __init__(
        self,
        density: BlockDensity,
        driver: Driver,
        script: Script = (),
        spread: Spread | None = None,
        on_call: Callable[[np.ndarray, float], None] = lambda x, lp: None,
    ) -> None:
        self._on_call = on_call
        self.density, self.driver, self.script, self.rng = density, driver, script, driver.rng
        self._tape, self.spread = density.gate.tape, spread
        if script:
            self._tape.load(script)

    def listen(self, action: Callable[[], T], known: Sequence[Entry] = ()) -> tuple[T, list[Entry]]:
        """Run a true evaluation. If `known` answers all of its calls, it does not count as one."""
        self.density.read_context()
        gate, tally = self.density.gate, self.driver.tally
        calls, evaluations = gate.calls, tally.evaluations
        with self._tape.listening(known) as heard:
            result = action()
        if known and gate.calls == calls:
            tally.evaluations = evaluations
        return result, heard

    @contextmanager
    def venturing(self) -> Iterator[None]:
        """For calls where no chain need go. `initvals` may be there to avoid places where a solver raises."""
        try:
            yield
        except Exception as error:
            # A `black_box` says in `catch` what it may raise.
            if self.density.gate.ledger.ops or not is_from_model(error):
                raise
            self.driver.tally.evaluations += 1

    def call(self, x: np.ndarray) -> Call:
        return self.call_of(x, *self.listen(lambda: self.driver.total_at(x)))

    def call_of(self, x: np.ndarray, lp: float, heard: Sequence[Entry]) -> Call:
        outputs = None
        self._on_call(x, lp)
        if script_of(heard) == self.script:
            flat = np.concatenate([v for entry in heard for v in entry.outputs], axis=None, dtype=np.float64)
            flat = self.spread.misfit(x, flat) if self.spread else flat
            outputs = flat if np.isfinite(flat).all() else None
        return Call(x.copy(), self.density.feeders.values(), outputs, lp)

    def replay(self, points: np.ndarray, outputs: Iterable[np.ndarray], prior: bool = False) -> np.ndarray:
        """The log density at each point if the boxes gave these outputs, or else its priors. This is free."""
        driver, tape, found = self.driver, self._tape, np.full(len(points), -np.inf)
        evaluations = driver.tally.evaluations
        with tape.playing():
            for i, values in zip(range(len(points)), outputs, strict=False):
                tape.values[:] = self.spread.outputs(points[i], values) if self.spread else values
                tape.head[CURSOR] = 0
                try:
                    found[i] = driver.total_at(points[i])
                except Exception as error:  # outputs that no box would give, read as an index or a covariance
                    if not is_from_model(error):
                        raise
                    continue
                if prior:
                    found[i] = self.density.target.terms[self.density.is_prior].sum()
        driver.tally.evaluations = evaluations
        return np.where(found < np.inf, found, -np.inf)

    def inputs_at(self, x: np.ndarray, outputs: np.ndarray) -> list[tuple[object, ...]]:
        """What the boxes would be given. This is free."""
        evaluations, self._tape.values[:], self._tape.head[CURSOR] = self.driver.tally.evaluations, outputs, 0
        with self._tape.playing(), self._tape.listening() as heard:
            try:
                self.driver.total_at(x)
            except Exception as error:
                if not is_from_model(error):
                    raise
                heard.clear()
        self.driver.tally.evaluations = evaluations
        return [entry.inputs for entry in heard]
