"""What can be seen to be wrong with S when tuning ends."""

import numpy as np

from .._chain.learner import Host
from .._chain.monitor import ENOUGH

_SUSPICIOUSLY_WIDE = 1e6
_FAR = 1e4  # widths: a proper density has fallen by a nat at this distance
_ENDLESS_RIDGE = 1e8  # a row of S over its diagonal: beyond it, S S^T is singular in double precision
_NEAR_OVERFLOW = 0.5  # of the logarithm at which a positive variable overflows


def note_untuned(chain: Host) -> None:
    advice = "Raise `tune` (1,000 is usual), or pass `cov`."
    chain.monitor.note(
        "untuned", f"With tune={chain.draws}, nothing was learned about the proposal. {advice}"
    )


def check_acceptance(chain: Host) -> None:
    kernel, monitor = chain.kernel, chain.monitor
    walks = monitor.recent(kernel, "walks")
    rate, aim = (monitor.recent(kernel, name) / np.maximum(walks, 1) for name in ("alpha", "aim"))
    error = 3 * np.sqrt(aim / np.maximum(walks, 1))
    can_lengthen = not kernel.walkers.extent["is_periodic"].all()
    is_off = (rate < aim / 2 - error) | ((rate > (1 + aim) / 2 + error) & can_lengthen)
    if (off := is_off & (walks >= ENOUGH)).any():
        monitor.note(
            "acceptance",
            f"Tuning ended with an acceptance rate of {rate[off].mean():.2f} against a target of "
            f"{aim[off].mean():.2f}{monitor.naming.where(off)}. Raise `tune`, start nearer the mode, or "
            "reparameterise.",
        )


def check_arrival(chain: Host, climbing: np.ndarray) -> None:
    if climbing.any():
        chain.monitor.note(
            "climbing",
            f"The log density was still rising when tuning ended{chain.monitor.naming.where(climbing)}. "
            "Raise `tune`, or pass `initvals` nearer the mode.",
        )


def check_proper(chain: Host) -> None:
    """Look for a direction in which the log density never falls.

    Only a coordinate that S has made huge is probed, so a sound model is not sent to absurd points.
    """
    kernel, naming = chain.kernel, chain.monitor.naming
    lanes, x, extent = naming.layout.lanes, kernel.walkers.x, kernel.walkers.extent
    widths = kernel.proposal.widths[:lanes]
    endless = widths > _ENDLESS_RIDGE * np.diagonal(kernel.proposal.S[:lanes], axis1=1, axis2=2)
    endless |= (x > _NEAR_OVERFLOW * extent["ceiling"])[:lanes]
    is_wide = (widths > _SUSPICIOUSLY_WIDE) & ~extent["is_log"][:lanes]
    for i in np.flatnonzero(is_wide.any(axis=0)):
        for sign in (1, -1):
            far = x.copy()
            far[:lanes, i] += sign * _FAR * widths[:, i] * is_wide[:, i]
            endless[:, i] |= (chain.driver.probe(far)[:lanes] > -1) & is_wide[:, i]
    if endless.any():
        names = ", ".join(naming.coordinate(g, i) for g, i in np.argwhere(endless)[:5])
        chain.monitor.note(
            "improper",
            f"The posterior may be improper: the proposal grew without bound along {names}. "
            "Give such variables proper priors.",
            explains=("acceptance", "climbing"),
        )
