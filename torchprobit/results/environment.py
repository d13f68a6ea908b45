"""What a fit ran on, which its time and its last digits depend on."""

import platform
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import numpy as np
import torch

from torchprobit import __version__, kernels

VERSIONS, MACHINE = (
    ("torchprobit", "python", "torch", "numpy", "numba"),
    ("system", "cpu", "gpu", "threads", "processes"),
)


def environment(device: torch.device, processes: int) -> dict[str, Any]:
    """`numba` is None if the kernels were not used, and `gpu` if the fit was on the CPU."""
    return {
        "torchprobit": __version__,
        "python": platform.python_version(),
        "torch": str(torch.__version__),
        "numpy": np.__version__,
        "numba": _numba() if kernels.are_enabled() else None,
        "system": f"{platform.system()} {platform.machine()}",
        "cpu": _cpu(),
        "gpu": torch.cuda.get_device_name(device) if device.type == "cuda" else None,
        "threads": torch.get_num_threads(),
        "processes": processes,
    }


@cache
def _numba() -> str | None:
    with suppress(PackageNotFoundError):
        return version("numba")
    return None


@cache
def _cpu() -> str:
    with suppress(OSError, StopIteration), Path("/proc/cpuinfo").open(errors="replace") as lines:
        return next(line.partition(":")[2].strip() for line in lines if line.startswith("model name"))
    return platform.processor() or platform.machine()
