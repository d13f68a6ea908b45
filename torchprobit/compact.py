"""Matrices that are written out only when someone asks for them, since they may have billions of entries."""

from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")


class Compact:
    """A matrix in a short form. `dense` is the matrix itself."""

    dense: Any


class _WrittenOut:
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
    """These fields of a dataclass may be given a Compact. Reading one gives its matrix, and `vars` what was given."""

    def decorate(kind: type[T]) -> type[T]:
        for name in names:
            setattr(kind, name, _WrittenOut(name))
        return kind

    return decorate
