"""A chain on the emulated posterior, and the delayed acceptance that makes its moves exact."""

import copy
import dataclasses
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from .._blackbox.tape import Entry
from .._chain.chain import Chain
from .._chain.learner import Host, Learner
from .._chain.monitor import Monitor
from .._kernels.driver import Kernel, Tally
from .._kernels.trace import Trail
from .._model.emulated import EmulatedDensity
from .._process.errors import is_from_model
from .._results.record import Saved
from .._surrogate.emulator import Emulator
from .._surrogate.oracle import Call, Oracle
from .._surrogate.probe import Poor
from .pace import usual_iterations

UNDERVALUED = 2.5
"""Where the emulated log density is lower by these nats, a chain seldom arrives, and then stays long."""

_EXPLORED, _EXPLORERS_DRAWS = 256, 60  # points of an explorer's path, and its length


class Proposal(NamedTuple):
    y: np.ndarray
    before: float  # the emulated log density at the host's position
    after: float  # and at y

    @property
    def correction(self) -> float:
        """The log ratio of the proposal densities, for any kernel that is reversible on the emulator."""
        fall = self.before - self.after
        return fall if np.isfinite(fall) else -np.inf


class Verdict(NamedTuple):
    call: Call
    alpha: float
    error: float  # of the emulated change in the log density


class Exploration(NamedTuple):
    points: np.ndarray
    lp: np.ndarray  # as emulated
    flat_lp: np.ndarray  # which they were drawn from

    def mass(self, i: int, lp: float) -> float:
        """The share of the posterior that a point stands for, if this is its true log density."""
        with np.errstate(all="ignore"):
            share = np.exp(lp - self.flat_lp[i]) / np.nansum(np.exp(self.lp - self.flat_lp))
        return float(np.fmin(share, 1.0))


def _draw_phase(kernel: Kernel, rng: np.random.Generator) -> None:
    if kernel.jumps is not None:
        kernel.jumps.lanes["credit"] = rng.random()


class Rehearsal:
    """The chain's own learners tune on this one, at no cost in calls. `join` it to the host in every draw."""

    def __init__(self, host: Host, kernel: Kernel, learners: Sequence[Learner]) -> None:
        iterations = usual_iterations(kernel.walkers.x.shape[1])
        self.chain = Chain(kernel, learners, iterations, Monitor(kernel, host.monitor.naming), host.recorder)
        self._held: Sequence[Entry] = ()  # the calls at the host's position

    def __getstate__(self) -> dict[str, object]:
        return {**vars(self), "_held": ()}  # they refer to the user's Ops

    def start(self, oracle: Oracle, emulator: Emulator) -> None:
        self._emulator = emulator
        self.join(oracle)
        with self.running(oracle) as chain:
            chain.start()

    def restore(self, oracle: Oracle, emulator: Emulator, saved: Saved) -> None:
        self._emulator = emulator
        self.join(oracle)
        self.chain.take_up(saved)

    def join(self, oracle: Oracle) -> None:
        """Bring the host up to date. Other blocks' moves cost no call unless they feed a box."""
        if not self.chain.is_connected(oracle.rng):
            self.chain.connect(EmulatedDensity(oracle.density, oracle.script, self._emulator), oracle.rng)
        self._held = oracle.listen(oracle.driver.catch_up, self._held)[1] or self._held
        self.chain.driver.tally = Tally()

    @property
    def _density(self) -> EmulatedDensity:
        assert isinstance(self.chain.density, EmulatedDensity)
        return self.chain.density

    @contextmanager
    def running(self, oracle: Oracle) -> Iterator[Chain]:
        """No black box is called inside this, so an error of the model is the emulator's doing."""
        try:
            with oracle.density.gate.tape.playing():
                yield self.chain
        except Exception as error:
            if not is_from_model(error):
                raise
            raise Poor(f"its outputs made the model raise {type(error).__name__} ({error})") from error

    def use(self, emulator: Emulator) -> None:
        self._emulator = emulator
        self._density.use(emulator)

    def return_to_host(self, oracle: Oracle) -> float:
        """Stand where the host does, and return the emulated log density there."""
        with self.running(oracle) as chain:
            walkers = chain.kernel.walkers
            before, walkers.x[:] = walkers.first_total, oracle.driver.kernel.walkers.x
            chain.driver.is_behind = True
            chain.driver.refresh()
        if np.isfinite(change := walkers.first_total - before):
            walkers.lanes["height"] += change  # or tuning would take each return for a climb
        return walkers.first_total

    def propose(self, oracle: Oracle) -> Proposal:
        """Make one draw from the host's position.

        A fixed pattern of walks and jumps is not reversible. One with a random phase is, since its mirror
        image is as likely.
        """
        kernel = self.chain.kernel
        if (before := self.return_to_host(oracle)) > -np.inf:
            _draw_phase(kernel, oracle.rng)
            with self.running(oracle) as chain:
                chain.advance()
        return Proposal(kernel.walkers.x[0].copy(), before, kernel.walkers.first_total)

    def judge(self, oracle: Oracle, proposal: Proposal) -> Verdict:
        """Accept or reject a proposal, with one true evaluation."""
        alpha, heard = oracle.listen(lambda: oracle.driver.offer(proposal.y, proposal.correction))
        lane = oracle.driver.kernel.walkers.lanes[0]
        if lane["accepted"]:
            self._held = heard
        lp = float(lane["proposed_lp"]) + float(lane["proposed_huge"])
        call = oracle.call_of(proposal.y, lp if lp < np.inf else -np.inf, heard)
        return Verdict(call, alpha, float(lane["change"]))

    def step_truly(self, oracle: Oracle, may_jump: bool) -> None:
        """Make one of the host's own iterations, which no error of the emulator can hold back."""
        driver, rule = oracle.driver, oracle.driver.kernel.rule.frozen()._replace(is_trial=not may_jump)
        _draw_phase(driver.kernel, oracle.rng)  # the last move's would tell of where that led
        _, heard = oracle.listen(lambda: driver.iterate(1, rule))
        if driver.kernel.walkers.lanes["accepted"][0]:
            self._held = heard

    def explore(self, oracle: Oracle) -> Exploration:
        """Run a copy on a flattened density, which reaches further into the tails."""
        own, level = self.chain.kernel, self.return_to_host(oracle)
        trail = Trail.empty(_EXPLORED, own.walkers.x.shape[1])
        walkers, jumps = copy.deepcopy((own.walkers, own.jumps))
        kernel = dataclasses.replace(own, walkers=walkers, jumps=jumps, trail=trail)
        with self.running(oracle) as chain, chain.driver.lent_to(kernel) as driver:
            self._density.flatten_below(level)
            driver.refresh()
            driver.iterate(_EXPLORERS_DRAWS * chain.iterations, own.rule.frozen()._replace(restrained=True))
            self._density.flatten_below(-np.inf)
            points, marks, _ = trail.path()
            return Exploration(points, np.array([driver.total_at(point) for point in points]), marks["lp"])
