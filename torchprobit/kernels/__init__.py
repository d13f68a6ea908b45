"""Compiled loops on bare arrays, beneath the samplers. The torch code states each algorithm, and serves other devices.

Nothing here imports Numba, or compiles, until a kernel is first called.
"""

import os
from collections.abc import Callable
from functools import cache
from importlib import import_module
from threading import Lock
from typing import Any

from torchprobit.collector import collector_paused

_loading = Lock()


def are_enabled() -> bool:
    return os.environ.get("TORCHPROBIT_KERNELS") != "0"


def kernel(module: str, name: str) -> Callable[..., Any]:
    with _loading:
        return _loaded(module, name)


@cache
def _loaded(module: str, name: str) -> Callable[..., Any]:
    with collector_paused():
        return getattr(import_module(f"{__name__}.{module}"), name)
