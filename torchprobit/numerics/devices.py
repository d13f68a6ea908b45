"""Where tensors live."""

import re
from typing import Any

import torch
from torch import Tensor

from torchprobit.errors import ProbitError, choose
from torchprobit.options import option

#: The devices that have no double precision: Apple's GPU.
WITHOUT_FLOAT64 = ("mps",)


def resolve_device(choice: str | torch.device) -> torch.device:
    """The device of that name, which must exist. `auto` is CUDA if there is one."""
    if not isinstance(choice, torch.device) and not re.fullmatch(r"(cpu|cuda):(0|[1-9]\d?)", str(choice)):
        best = "cuda" if torch.cuda.is_available() else "cpu"
        choice = choose("device", choice, {"auto": best, "cpu": "cpu", "cuda": "cuda", "cuda:0": "cuda:0"})
    device = torch.device(choice)
    if device.type == "cuda" and not torch.cuda.is_available():
        raise ProbitError(
            f"{option('device', str(device))} was asked for, but PyTorch finds no CUDA device here. Use "
            f"{option('device', 'cpu')}."
        )
    if device.type == "cuda" and (device.index or 0) >= (count := torch.cuda.device_count()):
        raise ProbitError(
            f"{option('device', str(device))} was asked for, but the last CUDA device here is cuda:{count - 1}."
        )
    return torch.device("cpu") if device.type == "cpu" else device


def on_host(values: Any, dtype: torch.dtype | None = None) -> Tensor:
    """A copy on the CPU, where tables are coded, whatever PyTorch's default device is."""
    return torch.tensor(values, dtype=dtype, device="cpu")


def where_float64_works(tensor: Tensor) -> Tensor:
    """The tensor, or its copy on the CPU if its device has no float64. Gradients flow back to it."""
    return tensor.cpu() if tensor.device.type in WITHOUT_FLOAT64 else tensor


def can_branch_on(tensor: Tensor) -> bool:
    """Whether an `if` on the tensor's values is cheap.

    On a GPU it stalls the queue, so there a rare case is computed for every element and then masked.
    """
    return tensor.device.type == "cpu"
