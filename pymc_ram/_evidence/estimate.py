"""`evidence`: its arguments, its checks and its warnings."""

import logging
import os
import warnings
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, closing
from dataclasses import dataclass

import numpy as np
import pymc as pm
from pymc.util import RandomState, get_random_generator
from rich.progress import BarColumn, Progress, TextColumn

from .. import _compat
from .._checks import check_count, check_executor
from .._compat import Run
from .._model.extent import Extent
from .._process import calling
from .._process.dispatch import Dispatcher
from . import meaning
from .bridge import Estimate
from .course import Course
from .draws import Draws
from .integrand import MOST_CALLS, Integrand

_ROUGH = 0.25  # an error beyond which that is itself unsure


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
    check_executor(executor)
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
        course = Course(draws, integrand, rng, batch)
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
