"""A value that is computed when it is first wanted."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Generic, TypeVar

from fem_epi._util.beside import beside
from fem_epi._util.parallel import serial_blas

Value = TypeVar("Value")


class Later(Generic[Value]):
    """A study puts these in a result, which can then offer more than has been asked for."""

    def __init__(self, compute: Callable[[], Value]) -> None:
        self._compute = compute
        self._found: list[Value] = []

    @classmethod
    def known(cls, value: Value) -> "Later[Value]":
        later = cls(lambda: value)
        later._found.append(value)
        return later

    @property
    def is_known(self) -> bool:
        return bool(self._found)

    @contextmanager
    def under_way(self, task: str) -> Iterator[None]:
        """It is known once the block ends. A spare core may compute it meanwhile, as in `beside`."""
        if self.is_known:
            yield
            return
        with beside(self, task) as value:
            yield
            self._found = [value()]

    def __call__(self) -> Value:
        if not self._found:
            with serial_blas():
                self._found.append(self._compute())
        return self._found[0]
