"""Checks and set-up for the options that economise on solver calls: `batch`, `max_calls` and `exact`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
from pymc import Model

from .._adaptation.options import Economy
from .._blackbox.ledger import OwnOp, own_ops
from .._blackbox.performer import name_of
from .._checks import check, check_count
from .._model.population.density import SubjectDensity
from .._model.terms import graphs_with_calls
from .._process import calling
from . import jobs
from .engine import Engine

_LEAST_TUNING = 100  # tuning draws that `exact=False` needs to train and validate an emulator
_FOR_SUBJECTS = 300  # tuning draws that `exact=False` needs with a solver for each subject


def economy_of(batch: int, max_calls: int | None, exact: bool, tune: int, chains: int, ess: float) -> Economy:
    check_count("batch", batch, 1)
    if max_calls is not None:
        check_count("max_calls", max_calls, 1)
    check("exact", exact, exact in (True, False) and not isinstance(exact, str), "True or False")
    check("tune", tune, bool(exact) or tune >= _LEAST_TUNING, f"at least {_LEAST_TUNING} with exact=False")
    return Economy(
        is_shared=True,
        chains=chains,
        tune=tune,
        ess=ess,
        batch=int(batch),
        calls=max_calls or math.inf,
        is_exact=bool(exact),
    )


@contextmanager
def setting_up(economy: Economy) -> Iterator[None]:
    try:
        with calling.limited(economy.calls):
            yield
    except calling.OutOfCalls:
        raise ValueError(
            f"`max_calls` is {economy.calls}, which does not even suffice to set the run up."
        ) from None


def earlier_limits(model: Model, rng: np.random.Generator, economy: Economy, tune: int) -> list[float]:
    """Return the lower values of `max_calls`, in rising order, under which this run has filled its cache.

    A run is recognised by its seed and options. This also notes the present limit in the cache.
    """
    seeds, limits = rng.bit_generator.seed_seq, list[float]()
    run = (
        [getattr(seeds, name, None) for name in ("entropy", "spawn_key")],
        tune,
        economy.chains,
        economy.batch,
        economy.is_exact,
    )
    for op in [op for op in own_ops(graphs_with_calls(model)) if op.is_cached][:1]:
        for limit in op.limits_before(repr(run), economy.calls):
            limits += [limit] * (max(limits, default=0) < limit < economy.calls)
    return limits


def check_engine(engine: Engine, economy: Economy) -> None:
    """Raise if the model or its steps cannot honour `exact=False`, `batch` or `max_calls`."""
    model, blocks = engine.model, engine.blocks
    if not economy.is_exact:
        _check_approximate(engine, economy.tune)
    if economy.batch > 1 and (not jobs.functions_of(model) or any(b.density.is_random for b in blocks)):
        raise ValueError("`batch` needs a model that calls a Python function, and has no Simulator.")
    if economy.calls < math.inf:
        outside = model.deterministics + (graphs_with_calls(model) if engine.has_foreign_steps else [])
        if unseen := [name_of(op) for op in jobs.users_ops(outside) if not isinstance(op, OwnOp)]:
            raise ValueError(
                f"`max_calls` cannot count the calls that PyMC makes of {unseen[0]}, for a Deterministic or "
                "for one of its own steps. Wrap that function with `black_box`."
            )


def _check_approximate(engine: Engine, tune: int) -> None:
    if not engine.emulates:
        raise ValueError(
            "`exact=False` draws from an emulator, and nothing is emulated here. It needs a RAM whose "
            "variables feed a Python function. RAM(emulate=True) would say what stands in the way."
        )
    if any(block.density.is_noisy for block in engine.blocks):
        raise ValueError(
            "`exact=False` is not available for a random function: only true calls correct its noise."
        )
    host, *others = engine.blocks
    is_one_scan = host.plan.subjects and not engine.has_foreign_steps
    if not (engine.is_one_block or (is_one_scan and not any(block.functions for block in others))):
        raise ValueError(
            "`exact=False` needs one RAM for all variables, or the steps of `auto_blocks` for a solver of "
            "each subject. Other steps would call the solver."
        )
    is_enough = tune >= _FOR_SUBJECTS or not host.plan.subjects
    check("tune", tune, is_enough, f"at least {_FOR_SUBJECTS} with exact=False and a solver for each subject")
    deterministics, density = engine.model.deterministics, host.density
    tokens = density.solver.tokens if isinstance(density, SubjectDensity) else density.gate.ledger.recorded
    served = {op for op in own_ops(deterministics) if op.token in tokens}
    if unserved := [name_of(op) for op in jobs.users_ops(deterministics) if op not in served]:
        raise ValueError(
            f"With `exact=False`, a Deterministic would still call {unserved[0]} for each draw. The emulator "
            "stands in only for a `black_box` that the likelihood calls too. Leave that Deterministic out."
        )
