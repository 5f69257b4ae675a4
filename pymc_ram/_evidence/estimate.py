"""The public function `evidence`, with its argument checks and its warnings."""

import logging
import math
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
from .._diagnostics.monitor import doubts_of
from .._internals.dask import as_executor
from .._internals.pymc import missing_constant
from .._model.extent import Extent
from .._process import calling
from .._process.dispatch import Dispatcher
from .._process.workers import usable_cpus
from . import meaning
from .bridge import Estimate
from .course import Estimation
from .draws import Draws, is_bambis
from .integrand import Allowance, Integrand, SubjectIntegrand
from .population import PopulationCourse

_ROUGH = 0.25  # nats of standard error, above which that error is itself unreliable
_BAMBI = (
    "By default, Bambi stores another intercept than it samples, and leaves offsets out. Build its model "
    "with center_predictors=False, and fit it with omit_offsets=False."
)


@dataclass(frozen=True)
class Evidence:
    """What `evidence` returns: the log evidence, its standard error, and the solver calls that it took."""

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
    max_calls: int | None = None,
) -> Evidence:
    """Estimate a model's marginal likelihood from a finished run.

    The evidence is the probability of the data under the model, averaged over the prior. The difference of
    two models' log evidences for the same data is the logarithm of their Bayes factor. It is estimated by
    bridge sampling, between the run's draws and a law that lies close to them. If the model calls a Python
    function, that takes at most 500 more evaluations, and usually about 100 if the run had an emulator.
    With a solver for each subject, an evaluation solves all of them.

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
    max_calls : int, optional
        A limit on the calls. By default, those of 500 evaluations of the model.

    Returns
    -------
    Evidence
        Its `log` is the natural logarithm of the evidence, `error` is the standard error of that, and `calls`
        counts the calls of the model's Python functions that it has made.

    Notes
    -----
    The estimate covers only the modes that the run has visited. A warning says when the error cannot be
    trusted, as judged by the Pareto shape of the weights. Another repeats any doubt that the run has raised
    about its modes or its tails.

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
    executor = as_executor(executor)
    check_executor(executor)
    if max_calls is not None:
        check_count("max_calls", max_calls, 1)
    model = _compat.mended(pm.modelcontext(model))
    meaning.check(model)
    try:
        with calling.limited(max_calls or math.inf):
            found, doubts = _estimate(idata, model, random_seed, batch, executor, progressbar, max_calls)
    except calling.OutOfCalls:
        raise ValueError(f"`max_calls` is {max_calls}, which does not suffice for this model.") from None
    except ValueError as error:
        if is_bambis(idata):
            raise ValueError(f"{error} {_BAMBI}") from None
        raise
    for doubt in doubts:
        warnings.warn(doubt, stacklevel=2)
    return found


def _estimate(
    idata: Run, model: pm.Model, random_seed: RandomState, batch: int, executor: Executor | None,
    progressbar: bool, max_calls: int | None,
) -> tuple[Evidence, list[str]]:  # fmt: skip
    """Return the evidence, and the texts of the warnings to give with it."""
    draws = Draws.of(idata, model)
    draws = draws._replace(x=_unwrapped(draws.x, Extent.of(model, model.value_vars, draws.layout)))
    size, rng = draws.effective_size(model), get_random_generator(random_seed)
    with ExitStack() as stack:
        if batch > 1 or executor:
            workers = batch if executor else min(batch, usable_cpus())
            stack.enter_context(
                calling.sent(stack.enter_context(closing(Dispatcher(workers, executor))).outcomes)
            )
        integrand: Allowance
        course: Estimation | PopulationCourse
        if draws.subjects:
            course = PopulationCourse(
                draws, integrand := SubjectIntegrand(model, draws, rng, max_calls), rng, batch
            )
        else:
            integrand = Integrand(model, draws.layout, draws.x[0, -1], rng, max_calls)
            course = Estimation(draws, integrand, rng, batch)
        with _bar(progressbar and integrand.is_costly) as bar:
            task = bar.add_task("", total=integrand.most_calls)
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
    if (doubts := _if_unsure(found)) and draws.is_bambis:
        raise ValueError(doubts[0])
    if reasons := doubts_of(idata) or ["tuning has left modes out"] * draws.lacks_modes:
        doubts.append(
            f"The run has warned that {', and that '.join(reasons)}. So the evidence may be far too low, "
            "whatever its error says."
        )
    missing = missing_constant(model, {slot.variable: slot.size for slot in draws.layout.slots})
    return Evidence(found.log + missing, found.error, integrand.calls), doubts


def _unwrapped(x: np.ndarray, extent: Extent) -> np.ndarray:
    """Wrap each periodic coordinate so that the cut of its circle lies opposite the mean of its draws."""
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


def _of_failures(integrand: Allowance) -> Iterator[str]:
    if (failures := integrand.density.gate.ledger.failures).count:
        yield f"{failures} The evidence takes the likelihood to be 0 there."


def _if_unsure(found: Estimate) -> list[str]:
    if found.pareto_k:
        reason = f"a few draws carry much of the weight (Pareto k = {found.pareto_k:.2f})"
    elif found.error > _ROUGH:
        reason = "it is too large to be measured well"
    else:
        return []
    return [
        f"The evidence's standard error of {found.error:.2g} cannot be trusted: {reason}. No law close "
        "enough to the posterior could be fitted. More draws or a larger `max_calls` may help, and so may "
        "writing a hierarchy in the non-centred form."
    ]
