"""What the benchmarks share."""

import resource
import sys
import warnings
from collections.abc import Callable

import torch

import torchprobit
from torchprobit.data import six_cities


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def warm_up() -> None:
    """So that no time includes loading the kernels."""
    torchprobit.fit("wheeze ~ age", six_cities(), id="child", occasion="age", device="cpu")


def run_mode(usage: str | None, *modes: Callable[..., None]) -> None:
    by_name = {mode.__name__: mode for mode in modes}
    if len(sys.argv) < 2 or sys.argv[1] not in by_name:
        sys.exit(usage)
    torch.set_num_threads(1)
    warnings.simplefilter("once", torchprobit.ProbitWarning)
    warm_up()
    by_name[sys.argv[1]](*sys.argv[2:])
