"""The decorator, and the checks on what it is given."""

import functools
import inspect
import math
import os
from collections.abc import Callable, Sequence
from numbers import Integral
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from pymc import Model

from .._checks import check, is_number
from .._process.isolation import Isolation
from .arguments import Arguments, is_symbolic
from .op import BlackBoxOp
from .solver import Shape, Solver
from .task import Task

Function = Callable[..., Any]
ShapeLike = int | Sequence[int | None] | None
Exceptions = type[Exception] | Sequence[type[Exception]]

_CACHED: WeakKeyDictionary[Model, dict[tuple[Path, str], str]] = WeakKeyDictionary()


def black_box(
    shape: ShapeLike | list[ShapeLike] | Function = (),
    *,
    catch: Exceptions = (),
    cache: str | os.PathLike[str] | None = None,
    timeout: float | None = None,
    isolate: bool = False,
) -> Function:
    """Turn a plain function of floats and NumPy arrays into one that a model can call with its variables.

    Called with no model variable among its arguments, it is still the plain function.

    Parameters
    ----------
    shape : int, tuple, or list of those
        The shape of what the function returns; `None` in a tuple stands for a length that varies.
        A list declares several outputs, which the function returns as a tuple.
    catch : exception class, or tuple of them
        Exceptions that mean "no solution here". Such a point is rejected, and its outputs are NaN.
    cache : path, optional
        An SQLite file that keeps every call. A script with a `random_seed` that is run again replays
        the calls from it, and so goes on where it died.
    timeout : float, optional
        Seconds for one call. A call that takes longer is ended, with all processes that it has started,
        and raises `TimeoutError`. It implies `isolate`.
    isolate : bool
        Make the calls in a process of their own, which is kept between calls and replaced when it dies.
        A crash or an exit there raises `ChildProcessError`. `catch` may name either error.

    Examples
    --------
    >>> @black_box(shape=len(times))
    ... def decay(dose, rate):
    ...     return dose * np.exp(-rate * times)
    """
    if callable(shape):
        return black_box(catch=catch, cache=cache, timeout=timeout, isolate=isolate)(shape)
    shapes = tuple(map(_shape, shape)) if isinstance(shape, list) else (_shape(shape),)
    check("shape", shape, bool(shapes), "a shape, or a list of one or more")
    caught, path = _exceptions(catch), _path(cache)
    is_valid = timeout is None or (is_number(timeout) and 0 < timeout < math.inf)
    check("timeout", timeout, is_valid, "a positive number of seconds")
    check("isolate", isolate, isinstance(isolate, bool), "True or False")
    limit = None if timeout is None else float(timeout)
    if caught and any(None in each for each in shapes):
        raise ValueError("With `catch`, `shape` must give every length: a failed call has none to tell.")

    def decorate(function: Function) -> Function:
        if not callable(function):
            raise TypeError(f"`black_box` takes a function, not {function!r}.")
        name = getattr(function, "__qualname__", type(function).__qualname__)
        isolation = Isolation(name, limit) if isolate or limit else None
        solver = Solver(name, shapes, isinstance(shape, list), caught, path, limit, isolation)

        @functools.wraps(function, updated=())
        def boxed(*args: Any, **kwargs: Any) -> Any:
            if not is_symbolic([args, kwargs]):
                return function(*args, **kwargs)
            return _apply(boxed, solver, args, kwargs)

        return boxed

    return decorate


def _apply(boxed: Function, solver: Solver, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Any:
    try:
        inspect.signature(boxed).bind(*args, **kwargs)
    except TypeError as error:
        raise TypeError(f"{solver.name}() cannot take these arguments: {error}.") from None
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
