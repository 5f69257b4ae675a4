"""Each sampler at its recommended settings, on one core and on PyTensor's Numba build of the logp.

A runner takes a model, a length and a seed. It returns the draws by variable, with the axes chain and
draw first, and its count of log-density evaluations, tuning included.
"""

from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from measuring import QUIET
from pymc.blocking import DictToArrayBijection
from pymc.pytensorf import compile as compile_graph
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph import vectorize_graph

from pymc_ram import RAM

CHAINS = 4
NUMBA = {"mode": "NUMBA"}


def flat_logp(model):
    """The model's compiled logp as a function of one vector, and the initial vector."""
    point = model.initial_point()
    (logp,), x = join_nonshared_inputs(point, [model.logp()], model.value_vars)
    return compile_graph([x], logp, trust_input=True, **NUMBA), DictToArrayBijection.map(point).data


def _sample(model, length, seed, **options):
    idata = pm.sample(
        length, tune=options.pop("tune", length), chains=CHAINS, random_seed=seed, model=model,
        discard_tuned_samples=False, **QUIET, **options,
    )  # fmt: skip

    def total(name):
        return int(idata.sample_stats[name].sum() + idata.warmup_sample_stats[name].sum())

    return {name: values.values for name, values in idata.posterior.data_vars.items()}, total


def ram(model, length, seed):
    draws, total = _sample(model, length, seed, step=RAM(model=model))
    return draws, total("n_evals")


def de_metropolis_z(model, length, seed):
    """It evaluates twice per proposal, but is charged for the one that the algorithm needs."""
    draws, _ = _sample(model, length, seed, step=pm.DEMetropolisZ(model=model, compile_kwargs=NUMBA))
    return draws, 2 * length * CHAINS


def nutpie(model, length, seed):
    """An evaluation here is of the logp and its gradient."""
    draws, total = _sample(model, length, seed, nuts_sampler="nutpie", tune=None if length > 100 else length)
    return draws, total("n_steps")


def emcee(model, length, seed):
    """The differential-evolution moves that emcee's documentation suggests, from a small ball.

    The snooker move brings stray walkers in but narrows the tails, so it is used only in the half that is
    discarded. The walkers count as chains.
    """
    import emcee

    logp, start = flat_logp(model)
    walkers = max(32, 2 * len(start) + 2)

    def log_density(x):
        value = float(logp(x))
        return value if value < np.inf else -np.inf

    state = emcee.State(
        start + 0.01 * np.random.default_rng(seed).normal(size=(walkers, len(start))),
        random_state=np.random.RandomState(seed).get_state(),  # noqa: NPY002
    )
    usual = emcee.moves.DEMove()
    for moves in ([(usual, 0.8), (emcee.moves.DESnookerMove(), 0.2)], usual):
        sampler = emcee.EnsembleSampler(walkers, len(start), log_density, moves=moves)
        state = sampler.run_mcmc(state, length, skip_initial_state_check=True)
    chain = sampler.get_chain().swapaxes(0, 1)

    variables = model.unobserved_value_vars
    values, x = join_nonshared_inputs(model.initial_point(), variables, model.value_vars)
    values = compile_graph([], vectorize_graph(values, {x: pm.math.constant(chain)}), mode="FAST_COMPILE")()
    return {v.name: value for v, value in zip(variables, values, strict=True)}, 2 * length * walkers


class Sampler(NamedTuple):
    run: Any
    length: int  # the first number of draws to try; as many again are spent on tuning


SAMPLERS = {
    "RAM": Sampler(ram, 1000),
    "DEMetropolisZ": Sampler(de_metropolis_z, 10_000),
    "emcee": Sampler(emcee, 1000),
    "nutpie": Sampler(nutpie, 1000),
}
