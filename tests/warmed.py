"""Importing this compiles what most tests need, so that each fork does not do that again for itself."""

from counted import model_of, ridge
from harness import sample

from pymc_ram import RAM

_model = model_of(ridge)
sample(_model, RAM(model=_model), 5, 100, chains=1)
