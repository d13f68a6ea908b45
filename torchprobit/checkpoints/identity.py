"""What identifies a fit, so that a checkpoint or another process can be matched to it: its data and its settings."""

import hashlib
import json
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchprobit.errors import ProbitError
from torchprobit.model import Observations
from torchprobit.model.configured import Configured
from torchprobit.model.shards import Shards
from torchprobit.options import option
from torchprobit.training.trainer import Trainer

PLAIN = (bool, int, float, str, type(None))


def identify(trainer: Trainer, observations: Observations, seed: int) -> dict[str, str]:
    """Everything that decides a fit's numbers, as text by name."""
    settings = {
        **{
            role: getattr(trainer, role) for role in ("sampler", "mstep", "invariance", "covariance", "method", "start")
        },
        "seed": seed,
        "prior": None if trainer.prior is None else "weak",
        "dof": observations.dof,
        "device": observations.weights.device.type,
        "processes": trainer.shards.size,
        "reading": "shares" if observations.shards.size > 1 else "whole",
    }
    described = [describe(name, value) for name, value in settings.items()]
    return {"data": fingerprint(observations)} | {key: text for part in described for key, text in part.items()}


def first_difference(theirs: dict[str, str], ours: dict[str, str]) -> str | None:
    """The first difference in words, or None. A setting that only one side has, as after an upgrade, does not count."""
    for name in (name for name in ours if theirs.get(name, ours[name]) != ours[name]):
        return (
            "other data, or another formula or response"
            if name == "data"
            else f"{option(name)}={theirs[name]}, not {ours[name]}"
        )
    return None


def require_one_fit(shards: Shards, identity: dict[str, str]) -> None:
    """Refuse processes that were given different data or settings."""
    first = json.loads(shards.scatter([json.dumps(identity).encode()] * shards.size))
    if difference := first_difference(first, identity):
        raise ProbitError(f"Process {shards.rank} has not the same fit as process 0, which has {difference}.")


def describe(name: str, value: Any, depth: int = 6) -> dict[str, str]:
    """A component's class and settings as text, by dotted name."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Tensor):
        return {name: _digest(value)}
    if isinstance(value, PLAIN):
        return {name: repr(float(value) if type(value) is int and abs(value) < 2**53 else value).removesuffix(".0")}
    if isinstance(value, Configured) and type(value).__module__.startswith("torchprobit."):
        parts = value._effective_settings()
    elif isinstance(value, nn.Module):
        parts = {
            **{key: part for key, part in vars(value).items() if key[0] != "_" and key != "training"},
            **dict(value.named_children()),
        }
    elif isinstance(value, dict | list | tuple):
        parts = value if isinstance(value, dict) else dict(enumerate(value))  # type: ignore[arg-type]
        return {name: repr(list(parts))} | _described(name, parts, depth)
    elif hasattr(value, "__name__"):
        return {name: value.__name__}
    elif hasattr(value, "__array__"):
        return {name: hashlib.sha256(repr(value.__array__().tolist()).encode()).hexdigest()[:32]}
    else:
        parts = (
            {part.name: getattr(value, part.name) for part in fields(value)}
            if is_dataclass(value)
            else {key: part for key, part in getattr(value, "__dict__", {}).items() if key != "_arguments"}
        )
    return {name: type(value).__name__} | _described(name, parts, depth)


def _described(name: str, parts: dict[Any, Any], depth: int) -> dict[str, str]:
    found = [describe(f"{name}.{key}", part, depth - 1) for key, part in parts.items()] if depth else []
    return {key: text for part in found for key, text in part.items()}


def fingerprint(observations: Observations) -> str:
    """A hash of all the data that the engine sees."""
    design = observations.design
    parts = design.covariates, design.owner, observations.lower, observations.upper, observations.weights
    scales = () if observations.scales is None else (observations.scales.owner, observations.scales.held)
    return " ".join(observations.shards.all_gather(_digest(*parts, *observations.distinguishing_parts(), *scales)))


def _digest(*tensors: Tensor | None) -> str:
    digest = hashlib.sha256()
    for tensor in (tensor for tensor in tensors if tensor is not None):
        digest.update(repr(list(tensor.shape)).encode())
        digest.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()[:32]
