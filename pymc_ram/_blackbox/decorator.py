"""The `black_box` decorator, and the checks on its arguments."""

import functools
import inspect
import math
import os
from collections.abc import Callable, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from pymc import Model

from .._checks import check, is_number
from .._process.isolation import Isolation
from .arguments import Arguments
from .containers import is_symbolic
from .op import BlackBoxOp
from .solver import Declaration, Shape
from .task import Task

Function = Callable[..., Any]
ShapeLike = int | Sequence[int | None] | None
Exceptions = type[Exception] | Sequence[type[Exception]]

# For each model: the token of the function that uses each pair of cache file and function name.
_CACHED: WeakKeyDictionary[Model, dict[tuple[Path, str], str]] = WeakKeyDictionary()


def black_box(
    shape: ShapeLike | list[ShapeLike] | dict[Any, ShapeLike] | Function = (),
    *,
    catch: Exceptions = (),
    cache: str | os.PathLike[str] | None = None,
    timeout: float | None = None,
    isolate: bool = False,
    random: bool = False,
) -> Function:
    """Make a Python function of numbers and NumPy arrays part of a PyMC model.

    Decorate the function, and call it inside a model with the model's variables. Its result is then a tensor
    like any other, except that it has no gradient. Unless it is declared `random`, the function must always
    return the same result for the same arguments. Have it return predictions rather than a log likelihood,
    since `RAM` then needs fewer calls.

    Parameters
    ----------
    shape : int, tuple, list or dict, default ()
        The shape of the function's result, such as ``5`` or ``(5, 2)``. The default is a single number.
        None stands for a length that varies, as in ``(None, 2)``. A list declares several results, which the
        function returns as a tuple: ``[(), 5]`` is a number and a vector. If it returns a dictionary, give
        one of shapes, such as ``{"peak": (), "flow": 5}``. The model then gets a dictionary of those tensors.
    catch : exception class or tuple of them, optional
        Exceptions that mean "there is no solution here". The result is then NaN, and this package's steps
        reject the point. Any other exception ends the run. With `catch`, `shape` must give every length.
    cache : str or path, optional
        An SQLite file in which to keep every call. If a script with an integer `random_seed` is run again,
        it replays the calls from this file, and so goes on where it died. Delete the file whenever you
        change the function. Let only one machine use it at a time.
    timeout : float, optional
        The seconds that one call may take. A longer call is ended, with all processes that it has started,
        and raises `TimeoutError`, which `catch` may name. It implies `isolate`.
    isolate : bool, default False
        Whether to make the calls in a process of their own, which is kept between calls and replaced when it
        dies. A crash or an exit there raises `ChildProcessError`, which `catch` may name.
    random : bool, default False
        Whether the function returns the logarithm of an unbiased estimate of a likelihood, as a particle
        filter does. It is then passed a `numpy.random.Generator` as `rng`, from which it should take all of
        its random numbers. The draws still come from the exact posterior.

    Returns
    -------
    callable
        The decorator. If the decorated function is called with no model variable among its arguments, it is
        still the plain function, with no checks, `catch`, cache or isolation.

    Warnings
    --------
    Name a step when you sample a function that has a `catch` or may return NaN. PyMC's default for it is
    `Slice`, which accepts the points at which the function failed, and then gives wrong draws.

    Notes
    -----
    Arguments can be passed by position or by keyword, and the function gets copies of them. A scalar variable
    arrives as a Python number, and any other variable as an array in C order. A list that holds variables
    becomes one array. A dictionary, a named tuple or a dataclass arrives as such, with numbers in place of
    its variables. Anything else arrives as it was given, and so does the `self` of a method that has other
    arguments.

    The result can be a number, a list or an array. It is converted to float64, and masked entries become NaN.
    A result of another shape or type raises a `TypeError`.

    The `rng` of a random function is seeded by the call's arguments, which follow the run's `random_seed`.
    Each call that the model is written with has its own numbers, so make the call once and reuse its result.

    Under this package's steps, a `pm.Deterministic` that holds the result costs no further call, unless the
    block has a `pm.Simulator`.

    Examples
    --------
    >>> import numpy as np
    >>> import pymc as pm
    >>> from pymc_ram import RAM, black_box
    >>> @black_box(shape=3)
    ... def decay(rate):
    ...     return np.exp(-rate * np.arange(3))
    >>> decay(0.0)
    array([1., 1., 1.])
    >>> with pm.Model():
    ...     pm.Normal("y", decay(pm.LogNormal("rate")), 0.1, observed=[1.0, 0.6, 0.4])
    ...     step = RAM()  # for pm.sample(step=step)
    """
    if callable(shape):
        return black_box(catch=catch, cache=cache, timeout=timeout, isolate=isolate, random=random)(shape)
    keys, listed = (tuple(shape), list(shape.values())) if isinstance(shape, dict) else (None, shape)
    shapes = tuple(map(_shape, listed)) if isinstance(listed, list) else (_shape(listed),)
    check("shape", shape, bool(shapes), "a shape, or a list or a dictionary of one or more")
    caught, path = _exceptions(catch), _path(cache)
    is_valid = timeout is None or (is_number(timeout) and 0 < timeout < math.inf)
    check("timeout", timeout, is_valid, "a positive number of seconds")
    for name, flag in (("isolate", isolate), ("random", random)):
        check(name, flag, isinstance(flag, bool), "True or False")
    limit = None if timeout is None else float(timeout)
    if caught and any(None in each for each in shapes):
        raise ValueError("With `catch`, `shape` must give every length: a failed call has none to tell.")

    def decorate(function: Function) -> Function:
        if not callable(function):
            raise TypeError(f"`black_box` takes a function, not {function!r}.")
        name = getattr(function, "__qualname__", type(function).__qualname__)
        is_method = inspect.isfunction(function) and function.__code__.co_varnames[:1] == ("self",)
        isolation = Isolation(name, limit) if isolate or limit else None
        solver = Declaration(
            name, shapes, isinstance(listed, list), caught, path, limit, isolation, random, keys, is_method
        )

        @functools.wraps(function, updated=())
        def boxed(*args: Any, **kwargs: Any) -> Any:
            if not is_symbolic(solver.searched(dict(enumerate(args)) | kwargs)):
                return function(*args, **({"rng": np.random.default_rng()} if random else {}) | kwargs)
            return _apply(boxed, solver, args, kwargs)

        return boxed

    return decorate


def _apply(boxed: Function, solver: Declaration, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    """Add a call of the black box to the model's graph, and return its output variables."""
    if solver.is_random and "rng" in kwargs:
        raise TypeError(f"{solver.name}() has random=True, so the sampler passes `rng`. Leave it out.")
    try:
        inspect.signature(boxed).bind(*args, **kwargs, **({"rng": None} if solver.is_random else {}))
    except TypeError as error:
        why = " With random=True, it is also passed `rng`." * solver.is_random
        raise TypeError(f"{solver.name}() cannot take these arguments: {error}.{why}") from None
    except ValueError:  # a compiled function has no signature
        pass
    if solver.cache and (model := Model.get_context(error_if_none=False)):
        owner = _CACHED.setdefault(model.root, {}).setdefault((solver.cache, solver.name), solver.token)
        if owner != solver.token:
            raise ValueError(
                f"Two functions named {solver.name} share the cache {solver.cache}, which tells functions "
                "apart by name. Give them other names, or a file each."
            )
    arguments, variables = Arguments.of(solver, args, kwargs)
    solver.distrust()
    outputs = BlackBoxOp(Task(boxed, solver, arguments))(*variables, return_list=True)
    if solver.keys:
        return dict(zip(solver.keys, outputs, strict=True))
    return tuple(outputs) if solver.has_several else outputs[0]


def _shape(given: Any) -> Shape:
    lengths = given if isinstance(given, tuple | list) else (given,)
    is_valid = all(n is None or (isinstance(n, Integral) and int(n) >= 0) for n in lengths)
    check("shape", given, is_valid and given is not None, "a length, a tuple of them, or a list of those")
    return tuple(None if n is None else int(n) for n in lengths)


def _exceptions(given: Any) -> tuple[type[Exception], ...]:
    kinds = tuple(given) if isinstance(given, tuple | list) else (given,)
    are_valid = all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds)
    check("catch", given, are_valid, "a subclass of Exception, or a tuple of them")
    return kinds


def _path(given: Any) -> Path | None:
    if given is None:
        return None
    check("cache", given, isinstance(given, str | os.PathLike), "the path of a file")
    path = Path(given).expanduser().resolve()
    check("cache", given, not path.is_dir(), "a file, and not a folder")
    if not path.parent.is_dir():
        raise ValueError(f"The folder of `cache` is missing: {path.parent} does not exist. Make it first.")
    return path
