"""What the fork server imports. Its workers have none of a test's objects, and need no time to start."""

import gc

gc.set_threshold(100_000, 20, 100)

from harness import walk  # noqa: E402
from models import black_box  # noqa: E402

from pymc_ram import RAM  # noqa: E402

_model, _ = black_box()
list(walk(RAM(model=_model), _model.initial_point(), 1, 1))
