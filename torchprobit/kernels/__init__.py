"""Compiled loops on bare arrays, which speed up the samplers on a CPU.

The PyTorch code states each algorithm, and serves other devices. Read that first.

Nothing here imports Numba, or compiles, until a kernel is first called.
"""

import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from importlib import import_module
from threading import Lock
from typing import Any

from torchprobit.collector import collector_paused

_loading = Lock()
_waits: list[tuple[float, float]] = []
_failures: list[Exception] = []


def working_clock() -> float:
    """A clock in seconds that stops while a kernel is loaded or compiled, so that a first job's time is like the
    others'.
    """
    waited, until = 0.0, 0.0
    for began, ended in sorted(_waits):  # Threads may wait at the same time.
        waited = waited + max(0, ended - max(began, until))
        until = max(until, ended)
    return time.perf_counter() - waited


@contextmanager
def loading() -> Iterator[None]:
    """Surrounds the import or compilation of a kernel: it stops `working_clock`, and turns failures into
    CompilingError.
    """
    began = time.perf_counter()
    try:
        with collector_paused():
            yield
    except Exception as error:  # Numba and LLVM raise many kinds.
        raise CompilingError(f"{type(error).__name__}: {' '.join(str(error).split())[:300]}") from error
    finally:
        _waits.append((began, time.perf_counter()))


class CompilingError(Exception):
    """Numba cannot be imported, or cannot compile a kernel."""


def are_enabled() -> bool:
    return os.environ.get("TORCHPROBIT_KERNELS") != "0" and not _failures


def ran(module: str, name: str, *arguments: Any) -> bool:
    """Run a kernel, and return whether that was possible.

    If it cannot be compiled, the caller must use the PyTorch code, and all later callers will too.
    """
    try:
        kernel(module, name)(*arguments)
    except CompilingError as error:
        _failures.append(error)
        if _failures[0] is error:
            print(
                f"torchprobit: Numba failed, so the slower PyTorch code is used. {error}", file=sys.stderr, flush=True
            )
        return False
    return True


def kernel(module: str, name: str) -> Callable[..., Any]:
    with _loading:
        return _loaded(module, name)


@cache
def _loaded(module: str, name: str) -> Callable[..., Any]:
    with loading():
        return getattr(import_module(f"{__name__}.{module}"), name)
