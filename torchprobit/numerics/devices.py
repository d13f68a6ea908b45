"""Where tensors live."""

from typing import Any

import torch
from torch import Tensor

from torchprobit.errors import ProbitError, choose


def resolve_device(choice: str | torch.device) -> torch.device:
    """`auto` is CUDA if there is one."""
    if not isinstance(choice, torch.device):
        best = "cuda" if torch.cuda.is_available() else "cpu"
        choice = torch.device(choose("device", choice, {"auto": best, "cpu": "cpu", "cuda": "cuda"}))
    if choice.type == "cuda" and not torch.cuda.is_available():
        raise ProbitError("device=cuda was asked for, but PyTorch finds no CUDA device here. Use device=cpu.")
    return choice


def on_host(values: Any, dtype: torch.dtype | None = None) -> Tensor:
    """A copy on the CPU, where tables are coded, whatever PyTorch's default device is."""
    return torch.tensor(values, dtype=dtype, device="cpu")


def can_look(tensor: Tensor) -> bool:
    """Whether reading a value is free. A GPU would stall, so there rare cases are computed throughout and masked."""
    return tensor.device.type == "cpu"
