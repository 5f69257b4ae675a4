"""Converting a kernel to and from the arrays of a stored state. The arrays' names are part of the format."""

from dataclasses import replace

import numpy as np

from .._adaptation import tpcn
from .._adaptation.annealing.kept_kernel import LONGER_MOVES
from .._adaptation.modes.by_group import MOST_PEAKS
from .._adaptation.options import TuningOptions
from .._adaptation.report import Tuned
from .._adaptation.rules import RuleState, ShapeRule
from .._kernels.darting import Peaks
from .._kernels.metropolis import Metropolis
from .._kernels.multimodal import Multimodal
from .._kernels.state import State
from .._kernels.surrogate import SurrogateKernel
from .._kernels.tpcn import TPCN
from .._model.layout import Layout
from .._model.population.subjects import Subjects
from . import stored_emulator, stored_modes, stored_population
from .codec import Tree, pack, unpack
from .record import ANNEXES, Saved

# The parts of a replica's log density. They are stored because a random one must not be estimated afresh.
_DENSITIES = ("lp", "huge", "excess")
_PEAK_ROWS = 47  # draws that the peaks are spread over. Many, since all grouped blocks reserve this room
_NAMES = 20  # numbers for the names and shapes of the peaks' arrays


def fields(d: int, options: TuningOptions, takes_turns: bool) -> tuple[tuple[str, int], ...]:
    """Return the name of each array of the state, and its length for one member."""
    triangle = d * (d + 1) // 2
    return (
        ("factor", triangle), ("scale", 1), ("n", 1), ("scale_n", 1), ("iterations", 1),
        *[("mean", d)] * (options.rule.shape == ShapeRule.COVARIANCE),
        *[("jump_centre", d), ("jump_factor", triangle)] * options.tpcn,
        *[("jump_share", 1), ("jump_length", 1)] * options.tpcn,
        *[("modes", 1), ("lacks_modes", 1)] * options.has_modes,
        *[("turns", 1)] * takes_turns,
    )  # fmt: skip


def widths(
    layout: Layout, options: TuningOptions, has_emulator: bool, levels: int, subjects: Subjects | None
) -> tuple[int, ...]:
    """Return the length of each annex's pieces, in the order of `ANNEXES`."""
    d = layout.d
    found = {
        "map": stored_modes.width(d, options),
        "emulator": stored_emulator.width(d) * has_emulator,
        "ladder": levels * (d // 2 + 2),
        "replicas": levels * (d + len(_DENSITIES)),
        "subjects": stored_population.width(subjects) if subjects else 0,
        "peaks": -(-(layout.members * (1 + d + MOST_PEAKS * d) + _NAMES) // _PEAK_ROWS) * options.darting,
    }
    return tuple(found[name] for name in ANNEXES)


def parts_of(tuned: Tuned, members: int) -> tuple[dict[str, np.ndarray], dict[str, Tree]]:
    """Return the state's arrays for the kernel's first `members` members, and its annexes."""
    kernel, state, iterations = tuned.kernel.metropolis, tuned.rule_state, tuned.kernel.iterations
    annexes = {"map": stored_modes.annex_of(kernel), "peaks": kernel.peaks and kernel.peaks._asdict()}
    if isinstance(own := tuned.kernel, SurrogateKernel):
        moves = getattr(own, "moves", own.iterations if own.is_exact else 0)
        annexes["emulator"] = stored_emulator.annex_of(own.surrogate, moves, kernel, tuned.report)
        # The state holds the iterations that a resumed chain should make if its emulator is lost.
        iterations = getattr(own, "evaluations", None) or max(kernel.iterations // LONGER_MOVES, 1)
    if ladder := kernel.ladder:
        levels = {name: getattr(ladder, name) for name in ("betas", "centre", "inverse_width")}
        annexes["ladder"] = levels | {"factors": pack(kernel.walk.S)}
    found = {
        "factor": pack(kernel.walk.columns[:members].swapaxes(1, 2)),
        "scale": kernel.walk.scale[:members],
    }
    found |= {name: state.counters[name][:members] for name in ("n", "scale_n")}
    found |= {"iterations": np.full(members, iterations), "turns": np.full(members, kernel.turns)}
    if state.means is not None:
        found["mean"] = state.means
    if law := kernel.tpcn:
        found |= {"jump_centre": law.centre, "jump_factor": pack(law.columns.swapaxes(1, 2))}
        found |= {"jump_share": law.share, "jump_length": law.length}
    found["lacks_modes"] = np.full(members, bool(tuned.report.modes_left_out or tuned.report.has_open_search))
    found["modes"] = np.full(members, len(kernel.modes) if isinstance(kernel, Multimodal) else 1)
    return found, {name: annex for name, annex in annexes.items() if annex}


def replicas(state: State) -> np.ndarray:
    """Return a tempered chain's replicas as a vector: each level's position and log density parts."""
    return np.column_stack([state.x, *(state.members[name] for name in _DENSITIES)]).ravel()


def replicas_of(saved: Saved, levels: int) -> State:
    d = saved.x.shape[1]
    by_level = saved.replicas[: levels * (d + len(_DENSITIES))].reshape(levels, -1)
    state = State.at(by_level[:, :d])
    for name, column in zip(_DENSITIES, by_level.T[d:], strict=True):
        state.members[name] = column
    return state


def kernel_of(saved: Saved, first: Metropolis, options: TuningOptions, is_auto_thinned: bool) -> Metropolis:
    """Rebuild a saved kernel.

    `first` is the kernel that the step would begin with. `is_auto_thinned` says whether the step's
    `steps_per_draw` is "auto".
    """
    given, iterations = saved.arrays, options.iterations
    kernel = replace(first, walk=first.walk.with_factor(unpack(given["factor"])))
    kernel.walk.scale[:] = given["scale"][:, 0]
    if options.tpcn:
        kernel = _with_tpcn(kernel, saved, options.transport)
    if first.ladder:
        kernel = _with_ladder(kernel, saved)
    if peaks := saved.annexes["peaks"].content:
        kernel = replace(kernel, peaks=Peaks(**peaks))

    had_tpcn = "jump_share" in given
    was_auto_thinned = "steps_per_draw" in saved.header.auto
    mixes_as_well = not saved.annexes["map"].is_lost and (options.tpcn or not had_tpcn)
    if (options.thinning != "fixed" and was_auto_thinned and mixes_as_well) or (
        is_auto_thinned and "turns" in given
    ):
        iterations = saved.iterations
    turns = min(float(given["turns"][0, 0]), iterations) if "turns" in given else 1.0
    return replace(kernel, iterations=iterations, turns=turns)


def _with_tpcn(kernel: Metropolis, saved: Saved, has_map: bool) -> Metropolis:
    if "jump_share" not in (given := saved.arrays):
        return replace(kernel, tpcn=tpcn.unused(*saved.x.shape))
    columns = unpack(given["jump_factor"]).swapaxes(1, 2)
    length = given["jump_length"]
    share = given["jump_share"]
    own = TPCN._make(
        np.array(each, order="C") for each in (given["jump_centre"], columns, length[:, 0], share[:, 0])
    )
    if modes := stored_modes.modes_of(saved):
        return Multimodal.of(modes, kernel.walk, kernel.domain, float(own.share[0]), kernel.iterations)
    transport = stored_modes.map_of(saved) if has_map else None
    return replace(kernel, tpcn=own, transport=transport, domain=kernel.domain.about(own.centre))


def _with_ladder(kernel: Metropolis, saved: Saved) -> Metropolis:
    levels = dict(saved.annexes["ladder"].content or {})
    assert kernel.ladder
    return replace(
        kernel,
        walk=kernel.walk.with_factor(unpack(levels.pop("factors"))),
        domain=kernel.domain.about(replicas_of(saved, len(levels["betas"])).x),
        ladder=kernel.ladder._replace(**levels),
    )


def rule_state_of(saved: Saved, options: TuningOptions) -> RuleState:
    means = np.array(saved.arrays["mean"]) if options.rule.shape == ShapeRule.COVARIANCE else None
    state = RuleState(options.rule, len(saved.x), means)
    # With adapt="always", the counters went on after the state was taken.
    since = max(saved.draw - saved.taken, 0) * saved.iterations * (options.adapt == "always")
    for name in ("n", "scale_n"):
        state.counters[name] = saved.arrays[name][:, 0] + since
    return state
