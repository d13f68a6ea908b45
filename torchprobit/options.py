"""Options in messages, spelt as the caller would type them: in Python, in the command, or after `predict`."""

import json
import shlex
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Literal

Caller = Literal["python", "command", "predict"]
_callers: list[Caller] = ["python"]


@contextmanager
def spelt_for(caller: Caller) -> Iterator[None]:
    """Spell options for this caller. The choice holds on every thread, since a process serves one caller at a time."""
    _callers.append(caller)
    try:
        yield
    finally:
        _callers.pop()


def by_caller(python: str, command: str) -> str:
    """For advice that differs by more than an option's spelling."""
    return python if _callers[-1] == "python" else command


def option(key: str, value: object = None, *, of: str | None = None) -> str:
    """An option by its key in the command, such as `data.missing`, with its value if one is given.

    Some settings have no keyword in `fit`. In Python they are arguments of a class, which `of` names.
    """
    group, _, name = key.rpartition(".")
    if _callers[-1] == "python":
        typed = name if value is None else f"{name}={_in_python(value)}"
        return typed if of is None else f"{group}={of}({typed}{'=...' if value is None else ''})"
    if _callers[-1] == "predict" and group == "data":
        key = f"--{name}"
    return key if value is None else shlex.quote(f"{key}={_in_command(value, ' < ' if key == 'levels' else ', ')}")


def _in_python(value: object) -> str:
    return repr(value) if isinstance(value, bool) else json.dumps(value, ensure_ascii=False, default=str)


def _in_command(value: object, between: str) -> str:
    if isinstance(value, Mapping):
        return "; ".join(f"{name}: {_in_command(part, between)}" for name, part in value.items())
    if isinstance(value, list | tuple):
        return between.join(map(str, value))
    return str(value).lower() if isinstance(value, bool) else str(value)
