"""Matrices that are written out only when someone asks for them, since they may have billions of entries."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class Compact:
    """A matrix in a short form. `dense` is the matrix itself."""

    dense: Any


class _WrittenOut:
    """A descriptor that stores a matrix or a Compact, and always reads as the matrix."""

    def __init__(self, name: str) -> None:
        self.name = name

    def __get__(self, owner: object, kind: type) -> Any:
        if owner is None:
            return self
        value = vars(owner)[self.name]
        return value.dense if isinstance(value, Compact) else value

    def __set__(self, owner: object, value: object) -> None:
        vars(owner)[self.name] = value


def may_be_compact(*names: str) -> Callable[[type[T]], type[T]]:
    """Let these fields of a dataclass hold a Compact. Reading one gives the matrix; `vars` gives what was stored."""

    def decorate(kind: type[T]) -> type[T]:
        for name in names:
            setattr(kind, name, _WrittenOut(name))
        return kind

    return decorate
