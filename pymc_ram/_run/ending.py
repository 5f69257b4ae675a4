"""The end of a run: building its result, and wording the warning about why it stopped."""

import logging
from collections import Counter
from collections.abc import Callable
from typing import Any

from pymc.stats.convergence import log_warnings, warn_divergences, warn_treedepth

from .. import _compat
from .._adaptation.report import Phase
from .._compat import Run
from .._diagnostics import stopping as advice
from .._diagnostics.convergence import Convergence, Goal, constants
from .._diagnostics.counts import LINGERS
from .._diagnostics.monitor import flag
from .._results import stored_modes, stored_tuning
from .._results.blocks import blocks_of
from .._steps.calls import PURPOSES
from . import jobs
from .draws import ChainDraws, common, result
from .engine import Engine
from .matching import can_resume
from .runner import Runner
from .sharing import SharedTuning


class Ending:
    """Builds the result and the closing warning of a run whose chains have stopped."""

    def __init__(self, runner: Runner, engine: Engine, tuning: SharedTuning, reason: str) -> None:
        """`reason` is why the chains stopped. `self.reason` also reflects the emulator's validation."""
        self._runner, self._engine, self._tuning, self._stop = runner, engine, tuning, reason
        self._approximation, self.reason = runner.approximation, reason
        if runner.is_doubted and reason in ("converged", "max_draws", "modes"):
            self.reason = "max_calls"
        elif self._approximation and reason == "converged":
            self.reason = "approximate"

    def result(self, seconds: float, **options: Any) -> Run:
        """Build the result, with all that `resume` needs even if there are few draws or none."""
        chains, engine, tune, attrs = self._runner.chains, self._engine, self._tuning.draws, self._attrs
        numbers, draws = common(chains, tune)
        more = {}
        for chain in (chains[i] for i in numbers):
            self._note_doubts(chain, draws.stop - 1)
        if not numbers and self._holds_tuning:
            more[stored_tuning.GROUP] = self._tuning.stopped().dataset()
        if not numbers and "calls" in attrs:
            attrs |= self._by_purpose()
        return result(chains, engine, tune, seconds, self.reason, attrs=attrs, more=more, **options)

    def _note_doubts(self, chain: ChainDraws, last: int) -> None:
        """Write the chain's final `doubts` into draw `last`, to include those that arose after that draw."""
        samplers = iter(self._engine.samplers(chain.state))
        for step, declared in enumerate(self._engine.step.stats_dtypes):
            if "doubts" in declared and (sampler := next(samplers)):
                chain.set_statistic(
                    step, "doubts", last, sampler.monitor.doubts | flag("lingers") * sampler.lingers
                )

    @property
    def _holds_tuning(self) -> bool:
        """Whether a result with no kept draws can store its tuning, which only this package's steps save."""
        return bool(self._tuning.draws) and not self._engine.has_foreign_steps

    @property
    def is_poorly_tuned(self) -> bool:
        """Whether a block that has no emulator ran out of calls before it had finished tuning."""
        samplers = filter(None, self._engine.samplers(self._runner.chains[0].state))
        reports = [each.tuned.report for each in samplers if each.tuned and not each.is_emulating]
        return any(report.lacks_calls for report in reports)

    def _by_purpose(self) -> dict[str, int]:
        """Count the run's calls by purpose. Those that no chain counted, as in set-up, count as tuning."""
        totals = Counter(dict.fromkeys(PURPOSES.values(), 0))
        for chain in self._runner.chains:
            for sampler in filter(None, self._engine.samplers(chain.state)):
                totals.update(sampler.account.by_purpose)
        totals[PURPOSES[Phase.TUNING]] += self._runner.calls - totals.total()
        return dict(totals)

    @property
    def _attrs(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {"calls": self._runner.calls} if jobs.functions_of(self._engine.model) else {}
        if approximation := self._approximation:
            attrs["approximation_error"] = approximation.error
            attrs |= {"approximation_doubt": approximation.doubt} if approximation.doubt else {}
        return attrs

    def warning(self, idata: Run, goal: Goal, judge: Callable[[], Convergence | None]) -> str:
        """Return the text of the run's closing warning, which may be empty, and log all other warnings."""
        runner, model, reason, sizes = self._runner, self._engine.model, self._stop, idata.posterior.sizes
        if sizes["draw"]:
            log_warnings(warn_divergences(idata) + warn_treedepth(idata))
        if reason == "converged":
            ours = {slot.name for block in self._engine.blocks for slot in block.layout.slots}
            others = (v.name for v in model.discrete_value_vars if v.name not in ours)
            discrete = {name: idata.posterior[name].values for name in others}
            text = advice.unjudged(constants(discrete))
        elif sizes["draw"]:
            is_resumable = can_resume(idata, self._engine.step, model)
            text = advice.too_few_draws(reason, sizes, len(runner.chains), goal, judge(), is_resumable)
            text += advice.POORLY_TUNED * (is_resumable and self.is_poorly_tuned)
        else:
            text = self.without_draws("sample_until")
        if sizes["draw"] and _have_other_modes(idata):
            text = (text + advice.OTHER_MODES).strip()
        if runner.lingers and sizes["draw"]:
            text = f"{text} {LINGERS}{advice.AFTER_TRAINING_AGAIN}".strip()
        if reason == "dead_worker":
            text += jobs.advice_on_deaths(model)
        latest = [chain.segments[-1] for chain in runner.chains if chain.segments]
        has_emulator = sizes["draw"] and all(each.is_emulating and not each.noise for each in latest)
        if reason == "max_calls" and has_emulator and self._engine.could_approximate:
            text += advice.APPROXIMATE
        if self._approximation and sizes["draw"]:
            error, held_out, doubt = self._approximation
            step = "auto_blocks" if self._engine.blocks[0].plan.subjects else "RAM"
            logging.getLogger("pymc.ram").warning(advice.approximate(error, held_out, runner.calls))
            if doubt and self.reason == "max_calls":  # then more draws would not help
                text = advice.not_vouched_for(doubt, step)
            elif doubt:
                text += f" {advice.not_vouched_for(doubt, step)}"
        return text and text + advice.HUNG * runner.has_hung

    def without_draws(self, function: str) -> str:
        chains, engine = self._runner.chains, self._engine
        lp, best = max(chains, key=lambda chain: (chain.best[0], chain.draws)).best
        how = advice.how_to_go_on(
            self._runner.calls, lp, jobs.constrained(engine.model, best),
            jobs.has_cache(engine.model), self._holds_tuning,
        )  # fmt: skip
        return advice.no_draws(function, self._stop, how)


def _have_other_modes(idata: Run) -> bool:
    statistics = _compat.groups_of(idata).get("sample_stats", ())
    try:
        return "mode" in statistics and any(stored_modes.disagree(block.states) for block in blocks_of(idata))
    except ValueError:  # a chain is too short to hold its state
        return False
