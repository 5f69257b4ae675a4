"""Between a live chain and the stored format."""

import numpy as np

from .. import _record
from .._record import Header, Saved
from .chain import Chain


def fields(d: int, has_mean: bool, has_jumps: bool) -> tuple[tuple[str, int], ...]:
    """What a step saves for each lane."""
    always = [("factor", d * (d + 1) // 2), ("scale", 1), ("n", 1), ("scale_n", 1), ("iterations", 1)]
    jumps = [("jump_centre", d), ("jump_factor", d * (d + 1) // 2), ("jump_share", 1), ("jump_length", 1)]
    return tuple(always + [("mean", d)] * has_mean + jumps * has_jumps)


def _arrays(chain: Chain, lanes: int) -> dict[str, np.ndarray]:
    proposal, jumps = chain.kernel.proposal, chain.kernel.jumps
    gains = proposal.gains[:lanes]
    return {
        "factor": _record.pack(proposal.columns[:lanes].swapaxes(1, 2)),
        "scale": gains["scale"],
        "n": gains["n"],
        "scale_n": gains["scale_n"],
        "iterations": np.full(lanes, chain.iterations),
        "mean": proposal.axes[:lanes],
        "jump_centre": jumps.centre,
        "jump_factor": _record.pack(jumps.columns.swapaxes(1, 2)),
        "jump_share": jumps.lanes["share"],
        "jump_length": jumps.lanes["length"],
    }


def next_row(header: Header, chain: Chain, lp: float) -> np.ndarray:
    """The row for the draw that has just been made."""
    layout, piece = header.layout, _record.NO_PIECE
    row = np.zeros(header.width)
    start = len(_record.PREFIX) + layout.size
    if not chain.tuning:
        piece = (chain.draws - chain.tape_taken) % header.pieces
        if chain.tape is None or (piece == 0 and chain.adapting):
            chain.tape, chain.tape_taken, piece = header.tape(_arrays(chain, layout.lanes)), chain.draws, 0
        row[start:] = chain.tape[piece]
    target = chain.kernel.rule.target_accept if header.step != "am" else np.nan
    row[: len(_record.PREFIX)] = (
        _record.VERSION, layout.size, header.pieces, piece, chain.tape_taken, chain.draws,
        lp, chain.acceptance, target, chain.scale,
    )  # fmt: skip
    row[len(_record.PREFIX) : start] = chain.kernel.walkers.x[: layout.lanes].ravel()
    return row


def restore(chain: Chain, saved: Saved) -> None:
    """Put a saved state into a new chain. One that always adapts has counted on since it was taken."""
    proposal, arrays = chain.kernel.proposal, saved.arrays
    iterations = int(arrays["iterations"][0, 0])
    proposal.set_factor(_record.unpack(arrays["factor"]))
    proposal.gains["scale"] = arrays["scale"][:, 0]
    for counter in ("n", "scale_n"):
        proposal.gains[counter] = (
            arrays[counter][:, 0] + (saved.draw - saved.taken) * iterations * chain.adapting
        )
    if "mean" in arrays:
        proposal.axes[:] = arrays["mean"]
    if "jump_share" in arrays:
        jumps, chain.jump_tuner = chain.kernel.jumps, None
        jumps.centre[:], jumps.columns[:] = (
            arrays["jump_centre"],
            _record.unpack(arrays["jump_factor"]).swapaxes(1, 2),
        )
        jumps.lanes["share"], jumps.lanes["length"] = arrays["jump_share"][:, 0], arrays["jump_length"][:, 0]
    if not chain.keeps_iterations:
        chain.iterations = iterations
    chain.draws, chain.is_restored = saved.draw, True


def nearest(states: list[Saved], x: np.ndarray) -> Saved:
    """The state of the chain that ended at x. PyMC does not tell a step which chain it is running."""
    gaps = np.array([np.abs(saved.x - x) / (np.abs(saved.x) + np.abs(x) + 1e-300) for saved in states])
    return states[int(np.nansum(gaps, axis=(1, 2)).argmin())]
