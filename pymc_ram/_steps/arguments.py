"""Checks on what users pass to a step. Each error names its argument."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from pymc import Model
from pytensor.tensor import TensorVariable

from .._adaptation.optimum import optimum
from .._adaptation.rules import Rule, ShapeRule
from .._adaptation.thinning import usual_iterations
from .._checks import check, check_count, is_number
from .._internals.numba.jit import IS_INTERPRETED
from .._kernels.walk import Law, Walk
from .._model import classes
from .._model.blocking.independence import Axes
from .._model.interweaving.carrying import Carrying, Interweaver
from .._model.layout import Point
from .._model.population.calls import Unfit
from .._model.population.subjects import PopulationGraph
from .._model.terms import Term, block_terms

Vars: TypeAlias = TensorVariable | Sequence[TensorVariable] | None

LARGE = 200  # dimensions of a block above which the step warns
TOO_LARGE = 5_000  # dimensions of a block above which the step raises
_LAWS = {"shell": Law.SHELL, "normal": Law.NORMAL, "student": Law.STUDENT}
_ADVICE = "Split it into blocks such as RAM([a, b]), pass `groups` for a hierarchy, or use NUTS"


def block_of(
    model: Model, variables: Vars, argument: str = "vars", has_groups: bool = False
) -> list[TensorVariable]:
    """Return the value variables of `variables`, in the model's order."""
    if variables is None:
        block = [value for value in model.value_vars if not classes.is_discrete(value)]
        if not block:
            raise ValueError("The model has no continuous free variable to sample.")
        return block
    if not isinstance(variables, list | tuple):
        variables = [variables]
    if not variables:
        raise ValueError(f"`{argument}` is empty.")
    chosen: set[TensorVariable] = set()
    for variable in variables:
        value = _value_of(model, variable, argument)
        if value in chosen:
            raise ValueError(f"`{argument}` has {variable.name} more than once.")
        chosen.add(value)
    for value in (value for value in model.value_vars if value in chosen and classes.is_discrete(value)):
        if not (has_groups and classes.count_of(model, value)) or all(map(classes.is_discrete, chosen)):
            raise ValueError(
                f"`{argument}` has {value}, which is discrete: leave it out, and PyMC assigns it a step."
            )
    return [value for value in model.value_vars if value in chosen]


def _value_of(model: Model, variable: TensorVariable, argument: str) -> TensorVariable:
    if not hasattr(variable, "owner"):
        raise TypeError(f"`{argument}` must hold model variables, such as model['x'], not {variable!r}.")
    value = model.rvs_to_values.get(variable, variable)
    if variable in model.observed_RVs:
        reason = "is observed"
    elif variable in model.deterministics:
        reason = "is a Deterministic: pass the free variables that it depends on"
    elif value not in model.value_vars:
        reason = "is not a free variable of this model"
    else:
        return value
    raise ValueError(f"`{argument}` has {variable}, which {reason}.")


def population_of(model: Model, options: "Options", point: Point) -> PopulationGraph | None:
    """Return the graph of the subjects' solver if the block takes turns with emulate=True, or else None."""
    if not (options.take_turns and options.emulate and "emulate" not in options.auto) or IS_INTERPRETED:
        return None
    try:
        return PopulationGraph.of(model, point)
    except Unfit as reason:
        raise ValueError(f'`emulate` is True and the block takes turns, but {reason}. Use "auto".') from None


def terms_of(
    model: Model,
    values: Sequence[TensorVariable],
    interweave: Vars,
    point: Point,
    among: Sequence[Term] | None,
    subjects: Axes | None,
) -> Carrying:
    """Return the terms of the block's log density, rewritten to carry any `interweave` variables along.

    If the block shares the subjects' emulators, `among` replaces the model's own terms, and `subjects` has
    the axis along which each variable holds the subjects' effects.
    """
    if interweave is None:
        return Carrying(classes.in_range(model, values, block_terms(model, values, among)), [], {})
    carried = block_of(model, interweave, "interweave")
    if both := [model.values_to_rvs[value].name for value in carried if value in values]:
        raise ValueError(
            f"`interweave` has {both[0]}, which is in `vars` too. Name only what carries it there."
        )
    return Interweaver(model, point, among).carry(values, carried, subjects)


def any_point(model: Model) -> Point:
    """Return the model's initial point, or zeros of the right shapes if that cannot be computed.

    A solver may fail at the default point, and the user can still avoid that point with `initvals`.
    """
    try:
        return dict(model.initial_point())
    except Exception:
        shapes = {v.name: v.type.shape for v in model.value_vars}
        if any(None in shape for shape in shapes.values()):
            shapes = model.eval_rv_shapes()
        return {v.name: np.zeros(shapes[v.name], v.dtype) for v in model.value_vars}


def whole_point(model: Model, given: Point | None) -> Point:
    """Complete the user's `initial_point` with default values for the variables that it leaves out."""
    given, names = dict(given or {}), [str(value.name) for value in model.value_vars]
    if given.keys() >= set(names):
        return given
    if unknown := [str(name) for name in given if name not in names]:
        raise ValueError(
            f"`initial_point` has {', '.join(unknown)}. It takes unconstrained values, under these names: "
            f"{', '.join(names)}."
        )
    point = any_point(model)
    return point | {name: np.full_like(point[name], value) for name, value in given.items()}


def check_dimension(d: int) -> None:
    if d == 0:
        raise ValueError("The variables in `vars` have no elements.")
    if d > TOO_LARGE:
        raise ValueError(f"The block has {d:,} dimensions, and the limit is {TOO_LARGE:,}. {_ADVICE}.")
    if d > LARGE:
        message = f"The block has {d:,} dimensions, and a random walk is slow above {LARGE}. {_ADVICE}."
        warnings.warn(message, stacklevel=4)


def check_gamma(name: str, value: float) -> None:
    check(name, value, is_number(value) and 0.5 < value <= 1, "in (1/2, 1]")


def _check_option(name: str, value: object, options: Sequence[str]) -> None:
    check(name, value, isinstance(value, str) and value in options, f"one of {', '.join(map(repr, options))}")


@dataclass(frozen=True, kw_only=True)
class Options:
    """The settings that the steps share. See `RAM` for their meaning."""

    steps_per_draw: int | str
    proposal: str
    df: float
    adapt: str
    fast_start: bool
    gamma: float
    eigenvalue_bounds: tuple[float, float] | None
    target_accept: float | None = None
    jumps: bool | str = False
    emulate: bool | str = False
    take_turns: bool = False

    def __post_init__(self) -> None:
        check_count("steps_per_draw", self.steps_per_draw, 1, auto=True)
        _check_option("proposal", self.proposal, list(_LAWS))
        _check_option("adapt", self.adapt, ["tune", "always", "never"])
        check("df", self.df, is_number(self.df) and 0 < self.df < np.inf, "positive and finite")
        check_gamma("gamma", self.gamma)
        for name, flag in (("fast_start", self.fast_start), ("take_turns", self.take_turns)):
            check(name, flag, isinstance(flag, bool | np.bool_), "True or False")
        for name, value in (("jumps", self.jumps), ("emulate", self.emulate)):
            is_auto = isinstance(value, str) and value == "auto"
            check(name, value, is_auto or isinstance(value, bool | np.bool_), 'True, False or "auto"')
            if not is_auto and value and self.adapt != "tune":
                raise ValueError(
                    f'`{name}` needs adapt="tune", not {self.adapt!r}: it is learned during tuning, and '
                    "the chain is exact only if what was learned is then frozen."
                )
        if (rate := self.target_accept) is not None:
            check("target_accept", rate, is_number(rate) and 0 < rate < 1, "in (0, 1)")
        if (bounds := self.eigenvalue_bounds) is not None:
            is_pair = isinstance(bounds, tuple | list | np.ndarray) and len(bounds) == 2
            holds = is_pair and all(map(is_number, bounds)) and 0 <= bounds[0] <= bounds[1] and bounds[1] > 0
            check("eigenvalue_bounds", bounds, holds and bounds[0] < np.inf, "a pair (a, b) with 0 <= a <= b")

    @property
    def auto(self) -> tuple[str, ...]:
        """The names of the arguments that were given as "auto"."""
        names = "steps_per_draw", "jumps", "emulate"
        return tuple(name for name in names if isinstance(getattr(self, name), str))

    def iterations(self, d: int) -> int:
        return usual_iterations(d) if isinstance(self.steps_per_draw, str) else int(self.steps_per_draw)

    def walk(self, S: np.ndarray) -> Walk:
        return Walk.of(S, _LAWS[self.proposal], float(self.df) if self.proposal == "student" else None)

    @property
    def follows_priors(self) -> bool:
        """Whether moves into necks are wanted. A scan has interweaving moves instead."""
        return bool(self.jumps) and self.adapt == "tune" and not self.take_turns

    def rule(self, d: int, single_precision: bool) -> Rule:
        """Return RAM's adaptation rule (Vihola, 2012) with these settings."""
        best = optimum(_LAWS[self.proposal], float(self.df), d)
        lowest, highest = (0.0, np.inf) if self.eigenvalue_bounds is None else self.eigenvalue_bounds
        return Rule(
            shape=ShapeRule.RAM,
            adapt_scale=False,
            target_accept=float(self.target_accept or best.acceptance),
            gamma=float(self.gamma),
            scale_gamma=2 / 3,
            spread=best.spread,
            lowest=float(lowest),
            highest=float(highest),
            limit=1e30 if single_precision else 1e100,
        )
