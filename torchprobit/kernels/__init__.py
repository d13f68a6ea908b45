"""Compiled loops on bare arrays, beneath the samplers. The torch code states each algorithm, and serves other devices.

Nothing here imports Numba, or compiles, until a kernel is first called.
"""

import os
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


def working_clock() -> float:
    """Seconds that stand still while a kernel is loaded or compiled, so that the first job's time is like the rest."""
    waited, until = 0.0, 0.0
    for began, ended in sorted(_waits):  # Threads may wait at the same time.
        waited, until = waited + max(0, ended - max(began, until)), max(until, ended)
    return time.perf_counter() - waited


@contextmanager
def loading() -> Iterator[None]:
    began = time.perf_counter()
    with collector_paused():
        yield
    _waits.append((began, time.perf_counter()))


def are_enabled() -> bool:
    return os.environ.get("TORCHPROBIT_KERNELS") != "0"


def kernel(module: str, name: str) -> Callable[..., Any]:
    with _loading:
        return _loaded(module, name)


@cache
def _loaded(module: str, name: str) -> Callable[..., Any]:
    with loading():
        return getattr(import_module(f"{__name__}.{module}"), name)
