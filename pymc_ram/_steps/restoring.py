"""Taking up a saved state, in place of tuning."""

from .._adaptation.always import Adapting
from .._adaptation.annealing.kept_kernel import delayed_acceptance
from .._adaptation.report import Kernel, Report, Tuned
from .._diagnostics import tuning
from .._diagnostics.monitor import Monitor
from .._kernels.chain import Chain
from .._kernels.metropolis import Metropolis
from .._model.oracle import Best, BlockOracle
from .._results import stored_emulator, stored_kernel
from .._results.record import Saved
from .._surrogate.oracle import Unsuited
from .plan import Plan


def restored(saved: Saved, plan: Plan, chain: Chain, monitor: Monitor) -> Tuned:
    """The chain must stand at the saved point, and have evaluated it."""
    options, is_auto_thinned = plan.tuning, "steps_per_draw" in plan.given.auto
    metropolis = stored_kernel.kernel_of(saved, plan.first_kernel(chain), options, is_auto_thinned)
    rule_state = stored_kernel.rule_state_of(saved, options)
    if metropolis.ladder:
        chain.state = stored_kernel.replicas_of(saved, len(metropolis.ladder.betas))
    kernel: Kernel = _with_emulator(metropolis, saved, plan, chain, monitor)
    if options.adapt == "always":
        kernel = Adapting(metropolis, rule_state, options)
    if options.transport and (annex := saved.annexes["map"]).is_lost:
        monitor.note([tuning.lost("transport map", annex.pieces, "mix more slowly")])
    return Tuned(
        kernel, rule_state, Report(saved.draw, chain.state.members.copy(), has_open_search=saved.lacks_modes)
    )


def _with_emulator(kernel: Metropolis, saved: Saved, plan: Plan, chain: Chain, monitor: Monitor) -> Kernel:
    annex, oracle = saved.annexes["emulator"], BlockOracle(chain, Best())
    if not plan.emulation:
        return kernel
    if annex.is_lost:
        monitor.note([tuning.lost("emulator", annex.pieces, "make more calls")])
    elif annex.content is not None:
        try:
            emulator = stored_emulator.unflatten(annex.content, oracle, chain.state.x[0])
            inner, moves = stored_emulator.moves_of(annex.content, kernel)
            return delayed_acceptance(inner, emulator, moves, plan.emulation.evaluations)
        except Unsuited as reason:
            plan.emulation.refuse(reason)
            oracle.end()
    elif plan.emulation.is_required:
        raise ValueError(f'{plan.naming.title}: `emulate` is True, but the run has no emulator. Use "auto".')
    return kernel
