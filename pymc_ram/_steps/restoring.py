"""Rebuilding a chain's frozen kernel from a saved run, in place of tuning."""

from .._adaptation import plain_kernel
from .._adaptation.always import Adapting
from .._adaptation.annealing import kept_kernel
from .._adaptation.report import Kernel, Report, Tuned
from .._diagnostics import tuning
from .._diagnostics.monitor import Monitor
from .._kernels.chain import Chain
from .._kernels.metropolis import Metropolis
from .._kernels.surrogate import SurrogateKernel
from .._model.oracle import Best, BlockOracle
from .._results import stored_emulator, stored_kernel
from .._results.record import Saved
from .._surrogate.oracle import Unsuited
from .plan import Plan


def restored(saved: Saved, plan: Plan, chain: Chain, monitor: Monitor) -> Tuned:
    """Return the kernel of a saved chain. `chain` must be at the saved point, and have evaluated it."""
    options, is_auto_thinned = plan.tuning, "steps_per_draw" in plan.given.auto
    metropolis = stored_kernel.kernel_of(saved, plan.first_kernel(chain), options, is_auto_thinned)
    rule_state = stored_kernel.rule_state_of(saved, options)
    if metropolis.ladder:
        chain.state = stored_kernel.replicas_of(saved, len(metropolis.ladder.betas))
    kernel: Kernel = _with_emulator(metropolis, saved, plan, chain, monitor)
    if kernel is metropolis:
        kernel = plain_kernel.in_batches(metropolis, options)
    if options.adapt == "always":
        kernel = Adapting(metropolis, rule_state, options)
    if options.transport and (annex := saved.annexes["map"]).is_lost:
        monitor.note([tuning.lost("transport map", annex.pieces, "mix more slowly")])
    report = Report(saved.draw, chain.state.members.copy(), has_open_search=saved.lacks_modes)
    if isinstance(kernel, SurrogateKernel) and kernel.surrogate.noise:
        report.is_estimate, report.noise = True, kernel.surrogate.noise
    return Tuned(kernel, rule_state, report)


def _with_emulator(kernel: Metropolis, saved: Saved, plan: Plan, chain: Chain, monitor: Monitor) -> Kernel:
    """Return a delayed-acceptance kernel on the saved emulator, or `kernel` itself if none can be used."""
    annex, oracle = saved.annexes["emulator"], BlockOracle(chain, Best())
    if not plan.emulation:
        return kernel
    if annex.is_lost:
        monitor.note([tuning.lost("emulator", annex.pieces, "make more calls")])
    elif annex.content is not None:
        try:
            emulator = stored_emulator.emulator_of(annex.content, oracle, chain.state.x[0])
            inner, moves = stored_emulator.inner_of(annex.content, kernel), annex.content["moves"]
            return kept_kernel.exact(inner, emulator, moves, plan.emulation, not plan.tuning.is_conditional)
        except Unsuited as reason:
            plan.emulation.refuse(reason)
            oracle.end()
    elif plan.emulation.is_required:
        raise ValueError(f'{plan.naming.title}: `emulate` is True, but the run has no emulator. Use "auto".')
    return kernel
