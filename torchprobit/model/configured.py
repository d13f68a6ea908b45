"""Components that remember the settings they were made with."""

import inspect
from collections.abc import Iterator
from numbers import Number
from typing import Any, Self, TypeVar

from torch import nn

T = TypeVar("T")


class Configured:
    """A component whose settings are its constructor's arguments.

    Checkpoints and logs identify it by those, since they are public names and outlast any change to its attributes.
    """

    _arguments: tuple[tuple[Any, ...], dict[str, Any]]

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        if (args or kwargs) and cls.__init__ is object.__init__:  # Python makes this check only without a `__new__`.
            raise TypeError(f"{cls.__name__} takes no settings, since it defines no __init__.")
        made = super().__new__(cls)
        vars(made)["_arguments"] = args, kwargs
        return made

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self._settings().items())

    def __repr__(self) -> str:
        return (
            nn.Module.__repr__(self) if isinstance(self, nn.Module) else f"{type(self).__name__}({self.extra_repr()})"
        )

    def _settings(self) -> dict[str, Any]:
        """Every argument by name, with defaults for those that were not given."""
        args, kwargs = self._arguments
        bound = inspect.signature(type(self).__init__).bind(self, *args, **kwargs)
        bound.apply_defaults()
        return {name: value for name, value in list(bound.arguments.items())[1:] if name not in ("args", "kwargs")}

    def _effective_settings(self) -> dict[str, Any]:
        """The settings, with the value that is in use for any whose default depends on the others."""
        return self._settings()

    def _changed(self) -> dict[str, Any]:
        """The settings that differ from their defaults."""
        known = inspect.signature(type(self).__init__).parameters
        return {
            name: value
            for name, value in self._settings().items()
            if not (isinstance(value, str | Number | None) and value == known[name].default)
        }


def subclasses(kind: type[T]) -> Iterator[type[T]]:
    """Every subclass defined so far. A stored file can name only these, so that opening it imports nothing."""
    children: list[type[T]] = kind.__subclasses__()
    for each in children:
        yield each
        yield from subclasses(each)
