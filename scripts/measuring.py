"""What the benchmarks share."""

import resource
import sys
import time
import warnings
from collections.abc import Callable
from typing import Any

import torch

import torchprobit
from torchprobit.data import six_cities


def peak_gigabytes() -> float:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9


def timed_fit(model: dict[str, Any], **options: Any) -> tuple[float, torchprobit.Result]:
    """From the table to the standard errors."""
    began = time.perf_counter()
    result = torchprobit.fit(**model, **options, device="cpu")
    return time.perf_counter() - began, result


def described(seconds: float, result: torchprobit.Result) -> str:
    work = f"{seconds:.2f} s, {peak_gigabytes():.2f} GB, {result.iterations} iterations"
    return f"{work}, converged {result.converged}, {result.se_kind} errors"


def warm_up() -> None:
    """So that no time includes loading the kernels."""
    for covariance in {}, {"covariance": "factor", "factors": 1}, {"covariance": "ar1"}:
        timed_fit({"formula": "wheeze ~ age", "frame": six_cities(), "id": "child", "occasion": "age"} | covariance)


def run_mode(usage: str | None, *modes: Callable[..., None]) -> None:
    by_name = {mode.__name__: mode for mode in modes}
    if len(sys.argv) < 2 or sys.argv[1] not in by_name:
        sys.exit(usage)
    torch.set_num_threads(1)
    warnings.simplefilter("once", torchprobit.ProbitWarning)
    warm_up()
    by_name[sys.argv[1]](*sys.argv[2:])
