"""What an unfinished tuning has learned of one block, so that a new tuner can go on from there."""

from typing import NamedTuple

import numpy as np

DRAWN = 1  # marks a call at a draw of the prior
CLIMBED = 2  # marks a call on a climb to a peak
_NONE = np.zeros((0, 0))


class Checkpoint(NamedTuple):
    """A tuner's progress, as plain arrays. An empty array means that the field is not known."""

    factor: np.ndarray = _NONE  # S by member, once the scales are known
    points: np.ndarray = _NONE  # a row for each call of the solver, as in `outputs` and `kinds`
    outputs: np.ndarray = _NONE  # NaN where the solver has failed
    kinds: np.ndarray = _NONE  # `DRAWN`, `CLIMBED`, or 0 for any other call
    # How many parts of the prior have different outputs, once the search is complete.
    cells: np.ndarray = _NONE
    population: np.ndarray = _NONE  # the points of the cooling population, as far as it has cooled
    # The likelihood's power that cooling has reached, and the usual log density there.
    power: np.ndarray = _NONE
    peaks: np.ndarray = _NONE  # where the climbs have ended, once all are complete
    is_hopeless: np.ndarray = _NONE  # whether the emulator was given up, and not for lack of calls
    subjects: np.ndarray = _NONE  # the subjects' emulators, in the form that a saved run stores

    def __deepcopy__(self, memo: object) -> "Checkpoint":
        """Share the checkpoint, since it never changes and may be large."""
        return self
