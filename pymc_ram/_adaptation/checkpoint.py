"""What an unfinished tuning has learned of one block, so that another can go on from there."""

from typing import NamedTuple

import numpy as np

DRAWN, CLIMBED = 1, 2
_NONE = np.zeros((0, 0))


class Checkpoint(NamedTuple):
    """It is plain arrays. One that is empty has nothing to say."""

    factor: np.ndarray = _NONE  # S by member, once the scales are known
    points: np.ndarray = _NONE  # these three by call of the solver
    outputs: np.ndarray = _NONE  # NaN where it has failed
    kinds: np.ndarray = _NONE  # `DRAWN` from the prior, `CLIMBED`, or else 0
    cells: np.ndarray = _NONE  # as the search has counted them, once that is complete
    population: np.ndarray = _NONE  # as far as it has cooled
    power: np.ndarray = _NONE  # which that has reached, and its usual log density there
    peaks: np.ndarray = _NONE  # where the climbs have ended, once those are complete
    is_hopeless: np.ndarray = _NONE  # the emulator was given up, and not for lack of calls
    subjects: np.ndarray = _NONE  # a population's emulators, as a saved run has them

    def __deepcopy__(self, memo: object) -> "Checkpoint":
        """It never changes, and may be large."""
        return self
