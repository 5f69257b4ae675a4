"""`evidence`: its arguments, and the course of an estimate."""

import logging
import os
import warnings
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pymc.util import RandomState, get_random_generator
from rich.progress import BarColumn, Progress, TextColumn

from .. import _compat
from .._checks import check, check_count
from .._compat import Run
from .._model.extent import Extent
from .._process import calling
from .._process.dispatch import Dispatcher
from . import meaning, proposal
from .bridge import Bridge, Estimate, Mean, disagreement, heavy_tail
from .draws import Draws, refuse_model
from .integrand import MOST_CALLS, Integrand

_WORK, _PROPOSALS = 2e8, (4000, 40_000)  # elements that free evaluations may read; and their number
_ROUND, _FEWEST = 100, 30  # true evaluations between two looks at the error, and in all
_ENOUGH, _ROUGH = 0.015, 0.25  # errors: at which calls end, and beyond which the error is itself unsure
_EVENLY = 0.05  # the share of the calls that ignore the emulator, in case it lacks a part of the posterior


@dataclass(frozen=True)
class Evidence:
    """What `evidence` returns."""

    log: float
    error: float
    calls: int


def evidence(
    idata: Run,
    *,
    model: pm.Model | None = None,
    random_seed: RandomState = None,
    batch: int = 1,
    executor: Executor | None = None,
    progressbar: bool = True,
) -> Evidence:
    """Estimate a model's marginal likelihood from a finished run.

    The evidence is the probability of the data under the model, averaged over the prior. The difference of
    two models' log evidences for the same data is the logarithm of their Bayes factor. It is estimated by
    bridge sampling, between the run's draws and a law that lies close to them. If the model calls a Python
    function, that takes at most 500 more calls, and usually about 100 if the run had an emulator.

    Parameters
    ----------
    idata : arviz.InferenceData or xarray.DataTree
        A converged run of any sampler, which may have been loaded from a file. It is not changed.
    model : pm.Model, optional
        The run's model, with the same data. By default, the model in context.
    random_seed : int or numpy.random.Generator, optional
        The seed of the estimate's own draws.
    batch : int, default 1
        The most solver calls to have under way at once. Above 1, they go to local processes.
    executor : concurrent.futures.Executor, optional
        Makes the calls, in place of those processes. For Dask, pass the client.
    progressbar : bool, default True
        Whether to show the calls as they are made.

    Returns
    -------
    Evidence
        Its `log` is the natural logarithm of the evidence, `error` is the standard error of that, and `calls`
        counts the calls of the model's Python functions that it has made.

    Notes
    -----
    The estimate covers only the modes that the run has visited. A warning says when the error cannot be
    trusted, as judged by the Pareto shape of the weights.

    It raises a `ValueError` for an improper prior, a `Simulator`, a discrete free variable, a run that has
    not converged, an approximate run that is not vouched for, and a model that is not the run's. A
    `CustomDist` is taken to be normalised. A `Potential` counts as it is written, and a prior that an
    ordering has cut is not normalised again. The log says so where that applies.

    Examples
    --------
    >>> import pymc as pm
    >>> from pymc_ram import RAM, evidence
    >>> with pm.Model():
    ...     pm.Normal("y", pm.Normal("level"), 1, observed=1.0)
    ...     idata = pm.sample(step=RAM(), chains=2, cores=1)
    ...     found = evidence(idata)
    >>> round(found.log, 1)
    -1.5
    """
    check_count("batch", batch, 1)
    executor = _compat.as_executor(executor)
    check(
        "executor", executor, executor is None or hasattr(executor, "submit"), "a concurrent.futures executor"
    )
    model = _compat.mended(pm.modelcontext(model))
    meaning.check(model)
    draws = Draws.of(idata, model)
    draws = draws._replace(x=_unwrapped(draws.x, Extent.of(model, model.value_vars, draws.layout)))
    size, rng = draws.effective_size(model), get_random_generator(random_seed)
    with ExitStack() as stack:
        if batch > 1 or executor:
            workers = batch if executor else min(batch, os.cpu_count() or 1)
            stack.enter_context(
                calling.sent(stack.enter_context(closing(Dispatcher(workers, executor))).outcomes)
            )
        integrand = Integrand(model, draws.layout, draws.x[0, -1], rng)
        course = _Course(draws, integrand, rng, batch)
        with _bar(progressbar and integrand.is_costly) as bar:
            task = bar.add_task("", total=MOST_CALLS)
            with calling.checking(lambda: bar.update(task, completed=integrand.calls, refresh=True)):
                found = course.run()
            bar.update(task, completed=integrand.calls)
    if label := not found.pareto_k and course.disagreement(size, draws.layout.labels(model.coords)):
        raise ValueError(
            f"The run's draws of {label} do not follow this model's posterior. Either the model is not the "
            "run's, or the run has not converged, whatever its ESS and R-hat say."
        )
    for note in (*meaning.notes(model), *_of_failures(integrand)):
        logging.getLogger("pymc.ram").warning(note)
    _warn_if_unsure(found)
    if draws.lacks_modes:
        message = "Tuning has left modes out of this run, so the evidence may be far too low."
        warnings.warn(message, stacklevel=2)
    missing = _compat.missing_constant(model, {slot.variable: slot.size for slot in draws.layout.slots})
    return Evidence(found.log + missing, found.error, integrand.calls)


def _unwrapped(x: np.ndarray, extent: Extent) -> np.ndarray:
    """With the cut of each circle opposite its draws."""
    flat = x.reshape(-1, x.shape[2])
    with np.errstate(all="ignore"):
        return extent.domain(np.angle(np.exp(1j * flat).mean(axis=0))[None]).wrapped(flat).reshape(x.shape)


def _bar(is_shown: bool) -> Progress:
    text = TextColumn("Evidence: {task.completed} calls of at most {task.total}")
    return Progress(
        BarColumn(),
        text,
        auto_refresh=False,
        disable=not is_shown,
        redirect_stdout=False,
        redirect_stderr=False,
    )


def _of_failures(integrand: Integrand) -> Iterator[str]:
    if (failures := integrand.density.gate.ledger.failures).count:
        yield f"{failures} The evidence takes the likelihood to be 0 there."


def _warn_if_unsure(found: Estimate) -> None:
    if found.pareto_k:
        reason = f"a few draws carry much of the weight (Pareto k = {found.pareto_k:.2f})"
    elif found.error > _ROUGH:
        reason = "it is too large to be measured well"
    else:
        return
    warnings.warn(
        f"The evidence's standard error of {found.error:.2g} cannot be trusted: {reason}. No law close "
        "enough to the posterior could be fitted. More draws may help, and so may writing a hierarchy in the "
        "non-centred form.",
        stacklevel=3,
    )


class _Course:
    """Draws that a proposal is fitted to cannot also judge it. So the first half of each chain fits."""

    def __init__(self, draws: Draws, integrand: Integrand, rng: np.random.Generator, batch: int) -> None:
        self._integrand, self._rng, self._batch, extent = integrand, rng, batch, integrand.density.extent
        x, lp, circles = draws.x, draws.lp, np.flatnonzero(extent.is_periodic)
        self._emulated = integrand.emulated(draws.emulator)
        if lp is not None:
            self._check(lp[0, -1], x[0, -1], draws.is_approximate)
        if not integrand.is_costly:
            lp = integrand(x.reshape(-1, x.shape[2])).reshape(x.shape[:2])
            if not np.isfinite(lp).all():
                refuse_model("it rules out some of the run's draws")
        if not (law := draws.block and proposal.stored(draws.block.states, circles)):
            half = x.shape[1] // 2 if lp is not None and not draws.is_approximate else x.shape[1]
            law = proposal.fitted(
                x[:, :half].reshape(-1, x.shape[2]),
                None if lp is None else lp[:, :half].ravel(),
                extent.is_log,
                circles,
            )
            x, lp = (x, None) if half == x.shape[1] or lp is None else (x[:, half:], lp[:, half:])
        self._law, self._x = law, x.reshape(-1, x.shape[2])
        self._posterior = (
            None if lp is None or draws.is_approximate else lp - law.logpdf(self._x).reshape(lp.shape)
        )
        self._sample: tuple[np.ndarray, np.ndarray, Bridge] | None = (
            None  # if true calls have weighed all of it
        )

    def _check(self, stored: float, x: np.ndarray, is_approximate: bool) -> None:
        if is_approximate and not self._emulated:
            return
        found = self._emulated(x[None])[0] if is_approximate and self._emulated else self._integrand.at_draw
        if not np.isclose(
            found, stored, rtol=1e-5 if self._integrand.density.layout.is_rounded else 1e-9, atol=1e-3
        ):
            refuse_model(
                f"its log density at the last draw is {found:.8g}, where the run stored {stored:.8g}"
            )

    def _ratios(self, density: Callable[[np.ndarray], np.ndarray], points: np.ndarray) -> np.ndarray:
        """A point that has left its map's box counts as a draw with no weight."""
        ratios = density(points) - self._law.logpdf(points)
        return np.where(ratios < np.inf, ratios, -np.inf)

    def _rounds(self) -> Iterator[int]:
        if (left := self._integrand.left) < _FEWEST:
            raise ValueError(
                f"`evidence` makes at most {MOST_CALLS} calls, which evaluate this model only {left} times."
            )
        while (left := self._integrand.left) > 0:
            yield min(-(-_ROUND // self._batch) * self._batch, left)

    def run(self) -> Estimate:
        size, d = self._integrand.density.size, self._x.shape[1]
        count = int(np.clip(_WORK / (size + len(self._law.weights) * d * d), *_PROPOSALS))
        with np.errstate(all="ignore"):
            if self._emulated:
                return self._corrected(self._emulated, count // 2)
            return self._direct(self._rounds() if self._integrand.is_costly else iter([count]))

    def _direct(self, counts: Iterator[int]) -> Estimate:
        """With no emulator, a small error after few calls may only mean that no large weight has come yet."""
        parts = [
            (points, self._ratios(self._integrand, points))
            for n in counts
            for points in [self._law.sample(self._rng, n)]
        ]
        points, ratios = map(np.concatenate, zip(*parts, strict=True))
        bridge = Bridge(ratios, self._posterior)
        self._sample = points, bridge.f(ratios), bridge
        return bridge.estimate(Mean.of(bridge.f(ratios)))

    def _corrected(self, emulated: Callable[[np.ndarray], np.ndarray], count: int) -> Estimate:
        """The mean of f on the emulator, plus that of its error. True calls go where f is large."""
        points = self._law.sample(self._rng, count)
        bridge = Bridge(ratios := self._ratios(emulated, points), self._posterior)
        f = bridge.f(ratios)
        found = bridge.estimate(on_emulator := Mean.of(f))
        chances, errors = (1 - _EVENLY) * f / f.sum() + _EVENLY / count, np.zeros(0)
        for calls in self._rounds():
            picks = self._rng.choice(count, calls, p=chances)
            true = bridge.f(self._ratios(self._integrand, points[picks]))
            errors = np.r_[errors, (true - f[picks]) / (count * chances[picks])]
            correction = Mean(
                errors.mean(), errors.var() / len(errors), heavy_tail(on_emulator.value + errors)
            )
            found = bridge.estimate(on_emulator.plus(correction))
            if correction.variance < (_ENOUGH * on_emulator.value) ** 2 and not correction.pareto_k:
                break
        return found

    def disagreement(self, size: float, labels: list[str]) -> str | None:
        if not self._sample:
            return None
        points, f, bridge = self._sample
        with np.errstate(all="ignore"):
            g = np.ones(len(self._x)) if self._posterior is None else bridge.g(self._posterior).ravel()
        domain = self._integrand.density.extent.domain(self._x.mean(axis=0)[None])
        return disagreement(domain.wrapped(points), f, domain.wrapped(self._x), g, size / 2, labels)
