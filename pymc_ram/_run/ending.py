"""What `sample_until` records of how a run has ended, and what it tells the user."""

import logging
from typing import Any

from pymc.stats.convergence import log_warnings, warn_divergences, warn_treedepth

from .. import _compat
from .._compat import Run
from .._diagnostics import stopping as advice
from .._diagnostics.convergence import Goal, constants
from .._diagnostics.counts import LINGERS
from .._results import stored_modes
from .._results.blocks import blocks_of
from . import jobs
from .engine import Engine
from .resume import can_resume
from .runner import Runner
from .stopping import Stopping


class Ending:
    def __init__(self, runner: Runner, engine: Engine, reason: str) -> None:
        """`reason` is why the chains have stopped."""
        self._runner, self._engine, self._stop = runner, engine, reason
        self._approximation, self.reason = runner.approximation, reason
        if runner.is_doubted and reason in ("converged", "max_draws", "modes"):
            self.reason = "max_calls"
        elif self._approximation and reason == "converged":
            self.reason = "approximate"

    @property
    def attrs(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {"calls": self._runner.calls} if jobs.functions_of(self._engine.model) else {}
        if approximation := self._approximation:
            attrs["approximation_error"] = approximation.error
            attrs |= {"approximation_doubt": approximation.doubt} if approximation.doubt else {}
        return attrs

    def warning(self, idata: Run, goal: Goal, stopping: Stopping) -> str:
        """It logs all else."""
        runner, model, reason, sizes = self._runner, self._engine.model, self._stop, idata.posterior.sizes
        if sizes["draw"]:
            log_warnings(warn_divergences(idata) + warn_treedepth(idata))
        if reason == "converged":
            discrete = {v.name: idata.posterior[v.name].values for v in model.discrete_value_vars}
            text = advice.unjudged(constants(discrete))
        elif sizes["draw"]:
            is_resumable = can_resume(idata, self._engine.step, model)
            found = stopping.convergence()
            text = advice.too_few_draws(reason, sizes, len(runner.chains), goal, found, is_resumable)
        else:
            lp, best = max(runner.chains, key=lambda chain: (chain.best[0], chain.draws)).best
            calls = sum(chain.calls for chain in runner.chains)
            text = advice.no_draws(reason, calls, lp, jobs.constrained(model, best), jobs.has_cache(model))
        if sizes["draw"] >= self._engine.fewest_draws and _have_other_modes(idata):
            text = (text + advice.OTHER_MODES).strip()
        if runner.lingers and sizes["draw"]:
            text = f"{text} {LINGERS}{advice.AFTER_TRAINING_AGAIN}".strip()
        if reason == "dead_worker":
            text += jobs.advice_on_deaths(model)
        if reason == "max_calls" and not self._approximation and self._engine.could_approximate:
            text += advice.APPROXIMATE
        if self._approximation and sizes["draw"]:
            error, held_out, doubt = self._approximation
            logging.getLogger("pymc.ram").warning(advice.approximate(error, held_out, runner.calls))
            if doubt and self.reason == "max_calls":  # then more draws would not help
                text = advice.not_vouched_for(doubt)
            elif doubt:
                text += f" {advice.not_vouched_for(doubt)}"
        return text and text + advice.HUNG * runner.has_hung


def _have_other_modes(idata: Run) -> bool:
    statistics = _compat.groups_of(idata).get("sample_stats", ())
    try:
        return "mode" in statistics and any(stored_modes.disagree(block.states) for block in blocks_of(idata))
    except ValueError:  # a chain is too short to hold its state
        return False
