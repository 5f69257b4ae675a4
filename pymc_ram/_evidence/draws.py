"""A run's draws on the unconstrained scale, and the checks that they can give this model's evidence."""

from contextlib import suppress
from typing import NamedTuple, NoReturn, Self

import numpy as np
import xarray as xr
from pymc import Model
from pymc.pytensorf import compile as compile_graph
from pytensor.compile import SharedVariable
from pytensor.graph import Constant, Variable, clone_replace

from .. import _compat
from .._compat import Run
from .._diagnostics import convergence
from .._graphs import lowered
from .._model.layout import Layout
from .._results import record, stored_emulator, stored_modes, stored_population
from .._results.blocks import StoredBlock, blocks_in
from .._results.codec import Tree
from .._surrogate.members import Emulators

_MOST = 8000  # draws of all chains that are transformed to the unconstrained scale. A longer run is thinned
_RHAT = 1.05  # the largest R-hat of a run that counts as converged
_ESS = 100  # the smallest ESS of a run that counts as converged


class Draws(NamedTuple):
    """A run's draws on the unconstrained scale, with what this package's steps have stored beside them."""

    layout: Layout
    x: np.ndarray  # by chain, draw and coordinate
    block: StoredBlock | None = None  # set if one step of this package has drawn every variable
    is_bambis: bool = False  # the run is Bambi's, whose stored values may not be those that were sampled
    # The layout and the emulators of a population's subjects.
    subjects: tuple[Layout, Emulators] | None = None
    is_approximate: bool = False

    @classmethod
    def of(cls, idata: Run, model: Model) -> Self:
        groups = _compat.groups_of(idata)
        if (posterior := groups.get("posterior")) is None or not posterior.sizes.get("draw"):
            raise ValueError("The run has no posterior draws.")
        if doubt := posterior.attrs.get("approximation_doubt"):
            raise ValueError(
                f"The run is approximate, and is not vouched for: {doubt}. It gives no evidence."
            )
        _check_data(groups, model)
        if block := _whole_block(groups, model):
            found = cls(block.layout, record.positions(block.rows, block.layout)[:, :, 0], block)
        else:
            found = cls(*_transformed(posterior, model), None, is_bambis(idata), _subjects(groups))
        is_stored_so = stored_emulator.is_approximate(found.emulator)
        return found._replace(is_approximate=is_stored_so or "approximation_error" in posterior.attrs)

    @property
    def lp(self) -> np.ndarray | None:
        return self.block.column("lp") if self.block else None

    @property
    def emulator(self) -> Tree | None:
        stored = (state.annexes["emulator"].content for state in (self.block.states if self.block else ()))
        return next((each for each in stored if each is not None), None)

    @property
    def lacks_modes(self) -> bool:
        states = self.block.states if self.block else ()
        return any(saved.lacks_modes for saved in states) or stored_modes.disagree(states)

    def effective_size(self, model: Model) -> float:
        """Return the least ESS of any coordinate. Raise if the draws have not converged."""
        labels = self.layout.labels(model.coords)
        values = dict(zip(labels, np.moveaxis(self.x, 2, 0), strict=True))
        if lost := [label for label, each in values.items() if not np.isfinite(each).all()]:
            raise ValueError(f"Some draws of {lost[0]} are missing, or lie on a bound of its support.")
        if self.x.shape[1] < convergence.FEWEST:
            raise ValueError("The run has too few draws.")
        found = convergence.judge(values, values)
        if shortfalls := convergence.Goal(_ESS, _RHAT).shortfalls(found):
            raise ValueError(
                f"The run has not converged, so it gives no evidence: {', and '.join(shortfalls)}."
            )
        return found.ess.value


def is_bambis(idata: Run) -> bool:
    return bool(
        _compat.groups_of(idata).get("posterior", xr.Dataset()).attrs.get("modeling_interface") == "bambi"
    )


def refuse_model(reason: str) -> NoReturn:
    raise ValueError(f"The model is not the run's: {reason}.")


def _check_data(groups: dict[str, xr.Dataset], model: Model) -> None:
    observed = {rv.name: model.rvs_to_values[rv] for rv in model.observed_RVs}
    for group, own in (("observed_data", observed), ("constant_data", {v.name: v for v in model.data_vars})):
        stored = groups.get(group, xr.Dataset())
        for name in own.keys() & stored.data_vars.keys():
            old, new = stored[name].values, _value(own[name])
            if new is not None and not (
                old.size == new.size and np.allclose(old.ravel(), new.ravel(), equal_nan=True)
            ):
                refuse_model(f"the data of {name} have changed")


def _value(variable: Variable) -> np.ndarray | None:
    if isinstance(variable, SharedVariable | Constant):
        value = variable.get_value() if isinstance(variable, SharedVariable) else variable.data
        return value if isinstance(value, np.ndarray) else None
    return None


def _whole_block(groups: dict[str, xr.Dataset], model: Model) -> StoredBlock | None:
    """Return the stored block that holds every variable without groups, if the run has one.

    Return None too if the statistics no longer match the draws, or are too few to hold the block's layout.
    """
    posterior = groups["posterior"]
    if len(blocks := blocks_in(groups)) != 1:
        return None
    if blocks[0].rows.shape[:2] != (posterior.sizes["chain"], posterior.sizes["draw"]):
        return None
    try:
        layout = blocks[0].layout
    except ValueError:
        return None
    if strange := [
        slot.variable for slot in layout.slots if slot.variable not in {v.name for v in model.free_RVs}
    ]:
        refuse_model(f"it has no free variable {strange[0]}")
    is_whole = [slot.name for slot in layout.slots] == [value.name for value in model.value_vars]
    return blocks[0] if is_whole and not layout.groups else None


def _subjects(groups: dict[str, xr.Dataset]) -> tuple[Layout, Emulators] | None:
    with suppress(ValueError):  # the statistics are too few to hold the blocks' layouts
        return stored_population.emulators_in(blocks_in(groups))
    return None


def _transformed(posterior: xr.Dataset, model: Model) -> tuple[Layout, np.ndarray]:
    if missing := [rv.name for rv in model.free_RVs if rv.name not in posterior]:
        refuse_model(f"the run has no draws of {missing[0]}")
    posterior = posterior.isel(
        draw=slice(None, None, -(-posterior.sizes["chain"] * posterior.sizes["draw"] // _MOST))
    )
    inputs = {rv: rv.type() for rv in model.free_RVs}
    values = [posterior[rv.name].transpose("chain", "draw", ...).values.astype(rv.dtype) for rv in inputs]
    for rv, each in zip(inputs, values, strict=True):
        if each.ndim - 2 != rv.ndim or any(
            n not in (None, m) for n, m in zip(rv.type.shape, each.shape[2:], strict=True)
        ):
            refuse_model(
                f"{rv.name} has the shape {each.shape[2:]} in the run, and {rv.type.shape} in the model"
            )
    transforms = model.rvs_to_transforms
    outputs = [t.forward(rv, *rv.owner.inputs) if (t := transforms.get(rv)) else rv for rv in inputs]
    outputs = [lowered(each) for each in clone_replace(outputs, inputs)]
    forward = compile_graph(list(inputs.values()), outputs, mode="FAST_COMPILE", on_unused_input="ignore")
    with np.errstate(all="ignore"):
        rows = [forward(*(each[at] for each in values)) for at in np.ndindex(values[0].shape[:2])]
    layout = Layout.of(
        model, model.value_vars, {v.name: a for v, a in zip(model.value_vars, rows[0], strict=True)}
    )
    x = np.array([np.concatenate(row, axis=None, dtype=np.float64) for row in rows])
    return layout, x.reshape(*values[0].shape[:2], -1)
