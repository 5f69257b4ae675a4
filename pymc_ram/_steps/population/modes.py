"""The search for the subjects' modes. One solve tries a point for every subject at once.

The emulators that make the draws know only the modes that they were trained in. So the search fits rough
emulators of its own, over the whole range that the population's prior allows each subject. It climbs on
those, calls the solver around the peaks, and fits them again. Short climbs on the solver itself settle the
peaks.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress

import numpy as np

from ..._adaptation.modes.by_group import GroupModes
from ..._kernels.target import SurrogateFailure
from ..._model.layout import Point
from ..._surrogate.member_fits import MemberFits
from .. import shared_modes
from .oracle import PopulationOracle

_FITS = 3  # rounds of fitting rough emulators and climbing on them
_MOST_NODES = 400  # the most calls that a rough emulator keeps as nodes


def search(scan: PopulationOracle, modes: GroupModes, point: Point, is_first: bool) -> None:
    """Search for each subject's peaks, and record them in `modes`.

    The true log density must be finite at `point`.
    """
    host, inputs, outputs = scan.host, list[np.ndarray](), list[np.ndarray]()
    fits = MemberFits(scan.population.inputs, _MOST_NODES)

    def heights_at(places: Sequence[np.ndarray] | np.ndarray) -> np.ndarray:
        points = [point | host.layout.unravel(x) for x in places]
        found, heights = zip(*scan.solve(points, is_venture=True), strict=True)
        inputs.extend(map(scan.inputs_at, points))
        outputs.extend(found)
        return np.array(heights)[:, :-1]

    @contextmanager
    def on_rough_emulators() -> Iterator[None]:
        with scan.emulating(scan.fit(fits, np.array(inputs), np.array(inputs), np.array(outputs))):
            host.at_point(point, evaluates=True)
            yield

    scan.hold(point)
    host.at_point(point, evaluates=True)
    places = modes.plausible_places()
    starts = modes.starts_among(places, heights := heights_at(places))
    depths = heights[0] - np.ma.median(np.ma.masked_invalid(heights), axis=0).filled(-np.inf)
    with suppress(SurrogateFailure):
        for fit in range(_FITS):
            if fit:
                heights_at(modes.around_peaks())
            with on_rough_emulators():
                modes.climb_freely(starts)
        starts = starts[:0]  # all were climbed on the emulators, so the solver need not repeat that
    scan.use_solver()
    host.at_point(point, evaluates=True)
    modes.climb_briefly(starts, is_first, depths)
    if is_first and modes.may_share_a_mode:
        heights_at(modes.around_peaks())
        with suppress(SurrogateFailure), on_rough_emulators():
            shared_modes.look(scan.sweeps.blocks, point, host, modes)
