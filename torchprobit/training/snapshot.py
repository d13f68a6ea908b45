"""A fit's state, settings and data as plain values, for checkpoints."""

import hashlib
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torchprobit.errors import ProbitError
from torchprobit.inference.evaluation import Evaluation
from torchprobit.model import Moments, Observations, Parameters, Particles, Target
from torchprobit.model.objective import Objective
from torchprobit.samplers import Diagnostics
from torchprobit.training.method import State
from torchprobit.training.trust_region import Step

#: The dataclasses that a state may hold, with their subclasses. Loading makes no other kind of object.
RECORDS = (Parameters, Moments, Particles, Target, Diagnostics, Evaluation, Step)
#: `Trainer.begin` makes these, and any Objective, again from the data and settings.
REBUILT = ("observations", "space", "independent_loglik")
PLAIN = (bool, int, float, str, type(None))


def capture(state: State) -> dict[str, Any]:
    """Containers of tensors and numbers only."""
    return {
        name: _encode(value)
        for name, value in vars(state).items()
        if name not in REBUILT and not isinstance(value, Objective)
    }


def restore(state: State, captured: dict[str, Any]) -> None:
    device = state.generator.device
    vars(state).update({name: _decode(value, device) for name, value in captured.items()})


def from_format_1(captured: dict[str, Any], state: State) -> dict[str, Any]:
    """Format 1's accelerated state steered another optimiser: keep its last checked point and its particles."""
    if "least_damping" in captured:
        outdated = ("best", "step", "least_damping", "near", "idle_steps", "damped_logliks", "converged", "finished")
        checked = {} if captured["best"] is None else {"parameters": captured["best"][1]["parameters"]}
        return {name: value for name, value in captured.items() if name not in outdated} | checked
    if "search_ended" in captured and state.objective.basis.is_essential:  # Its particles are of other boxes.
        return captured | {"kept": {}}
    return captured


def _encode(value: Any) -> Any:
    """A tuple's first item says what it stands for."""
    if isinstance(value, Tensor) or type(value) in PLAIN:
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, torch.Generator):
        return "generator", value.get_state()
    if isinstance(value, list | tuple):
        return [*map(_encode, value)] if isinstance(value, list) else ("tuple", [*map(_encode, value)])
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    if isinstance(value, RECORDS):
        return type(value).__name__, {part.name: _encode(getattr(value, part.name)) for part in fields(value)}
    raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}")


def _decode(value: Any, device: torch.device) -> Any:
    if isinstance(value, Tensor):
        return value.to(device)
    if isinstance(value, list):
        return [_decode(item, device) for item in value]
    if isinstance(value, dict):
        return {key: _decode(item, device) for key, item in value.items()}
    if not isinstance(value, tuple):
        return value
    kind, contents = value
    if kind == "generator":
        return torch.Generator(device).set_state(contents)
    if kind == "tuple":
        return tuple(_decode(contents, device))
    for record in _with_subclasses(RECORDS):
        if record.__name__ == kind:
            return record(**_decode(contents, device))
    raise ProbitError(f"The checkpoint holds a {kind}, which these components do not define.")


def _with_subclasses(classes: Any) -> Iterator[type]:
    for each in classes:
        yield each
        yield from _with_subclasses(each.__subclasses__())


def describe(name: str, value: Any, depth: int = 6) -> dict[str, str]:
    """A component's class and settings as text, by dotted name."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, Tensor):
        return {name: _digest(value)}
    if isinstance(value, PLAIN):
        return {name: repr(float(value) if type(value) is int and abs(value) < 2**53 else value).removesuffix(".0")}
    if isinstance(value, nn.Module):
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
            else getattr(value, "__dict__", {})
        )
    return {name: type(value).__name__} | _described(name, parts, depth)


def _described(name: str, parts: dict[Any, Any], depth: int) -> dict[str, str]:
    found = [describe(f"{name}.{key}", part, depth - 1) for key, part in parts.items()] if depth else []
    return {key: text for part in found for key, text in part.items()}


def fingerprint(observations: Observations) -> str:
    """Differs if anything that the engine sees of the data does."""
    design, thresholds = observations.design, observations.thresholds
    parts = design.covariates, design.owner, observations.lower, observations.upper, observations.weights
    return _digest(*parts, observations.contrasts, None if thresholds is None else thresholds.index)


def _digest(*tensors: Tensor | None) -> str:
    digest = hashlib.sha256()
    for tensor in (tensor for tensor in tensors if tensor is not None):
        digest.update(repr(list(tensor.shape)).encode())
        digest.update(tensor.detach().cpu().contiguous().flatten().view(torch.uint8).numpy().data)
    return digest.hexdigest()[:32]
