"""What a tuner is told."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from .rules import Rule

Thinning = Literal["fixed", "measured", "block"]


@dataclass(frozen=True, kw_only=True)
class TuningOptions:
    rule: Rule  # the step's own
    start_rule: Rule  # RAM's, on which the fast start runs
    adapt: str
    iterations: int  # of a draw, at first
    is_log: np.ndarray  # by coordinate: it is the logarithm of a positive quantity, or of odds

    is_warm: bool = False  # the first S was given, and is probably good
    is_conditional: bool = False  # other blocks move
    is_noisy: bool = False  # the log density is random
    is_costly: bool = False  # it calls Python

    fast_start: bool = True
    scales_target: bool = False  # acceptance rate, by what noise leaves of it
    tpcn: bool = False
    transport: bool = False
    thinning: Thinning = "fixed"
