"""A black box's function together with its fixed arguments, in a form that can be sent to a worker."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._process import calling
from .._process.isolation import NoResult
from . import streams
from .arguments import Arguments
from .ledger import Answer
from .solver import Declaration


@dataclass(eq=False)
class Task:
    """The user's function with the fixed arguments of one call in a model. It maps inputs to an `Answer`."""

    boxed: Callable[..., Any]  # the decorated function, which is the one that pickle finds by name
    solver: Declaration
    arguments: Arguments

    def __post_init__(self) -> None:
        if self.solver.isolation:
            self.solver.isolation.expect(self.key, self)

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def __str__(self) -> str:
        return self.solver.short_name

    @property
    def function(self) -> Callable[..., Any]:
        return vars(self.boxed)["__wrapped__"]

    @property
    def key(self) -> str:
        """Equal for tasks that give the same results, in any process."""
        return self.solver.token + self.arguments.identity.hex()

    def described(self, inputs: Sequence[np.ndarray]) -> str:
        return f"{self}({self.arguments.written(inputs)})"

    def __call__(self, inputs: Sequence[np.ndarray]) -> Answer:
        """Call the function directly in this process, without counting the call."""
        args, kwargs = self.arguments.filled(inputs)
        if (stream := self.arguments.stream) is not None:
            kwargs["rng"] = streams.generator(stream, inputs)
        return self.solver.run(self.function, args, kwargs, lambda: self.described(inputs))

    def run(self, inputs: Sequence[np.ndarray]) -> Answer:
        """Count the call, and make it where the user asked: here, in isolation, or on a batch's worker."""
        answer: Answer = calling.call(self.request(inputs))
        return answer

    def request(self, inputs: Sequence[np.ndarray]) -> calling.Request:
        is_isolated = bool(self.solver.isolation)
        return calling.Request(str(self), self._run_isolated if is_isolated else self, inputs, is_isolated)

    def _run_isolated(self, inputs: Sequence[np.ndarray]) -> Answer:
        assert self.solver.isolation
        try:
            answer: Answer = self.solver.isolation.call(self.key, self, inputs)
        except NoResult as end:
            error = end.error
        else:
            return answer
        if not isinstance(error, self.solver.catch):  # PyTensor 2 drops an exception's notes
            raise type(error)(
                f"{self.described(inputs)}: {error}. To reject such points, add this to `catch`."
            )
        return self.solver.failure(error, lambda: self.described(inputs))
