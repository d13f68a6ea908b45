"""What a checkpoint holds of a fit's state.

In each table the key is the name in the file, which never changes, and the value is the attribute that it stands for
today. So a rename in the code changes only the value. Anything else that a user's method or particles hold is stored
under its attribute's name. Loading makes no other kinds of object than those listed here.
"""

from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.inference.block_information import BlockInformation
from torchprobit.inference.evaluation import Evaluation
from torchprobit.inference.information import DenseInformation
from torchprobit.model import Moments, Parameters, Particles, Target
from torchprobit.model.configured import subclasses
from torchprobit.model.model import Model
from torchprobit.model.parameters import Theta
from torchprobit.model.particles import RadialParticles
from torchprobit.samplers import Diagnostics
from torchprobit.samplers.smc.sampler import TunedParticles
from torchprobit.training.method import State
from torchprobit.training.trust_region import Step


def _table(same: str, **others: str) -> dict[str, str]:
    """The names in `same` stand for themselves, and the `others` map a stored name to an attribute."""
    return {name: name for name in same.split()} | others


STATE = _table(
    "parameters generator iteration finished metrics history point second_start radius step best gains stop iterates",
    seed="seed",
    secants="secants",
    drawn_with="drawn_with",
    wants_errors="wants_errors",
    sampler_path="path",
    particles="n_particles",
    information_particles="for_information",
    accepted="current",
    recycled="kept",
    search_ended="search_ended",
    averaged="averaged",
)
RECORDS: dict[str, tuple[type, dict[str, str]]] = {
    "parameters": (Parameters, _table("beta sigma thresholds loadings scales")),
    "moments": (Moments, _table("mean scatter log_prob mass")),
    "target": (Target, _table("mean covariance lower upper dof loadings")),
    "particles": (Particles, _table("values log_weights log_prob")),
    "particles with kappa": (TunedParticles, _table("values log_weights log_prob log_kappa")),
    "particles with radii": (RadialParticles, _table("values log_weights log_prob squared_radius")),
    "diagnostics": (Diagnostics, _table("rows path thetas")),
    "evaluation": (
        Evaluation,
        _table(
            "parameters loglik loglik_se rounding log_prior score rough observed moments diagnostics",
            information_moved="moved",
            score_noise="noise",
            score_bias="bias",
        ),
    ),
    "dense information": (DenseInformation, _table("blocks noise suits_errors")),
    "block information": (
        BlockInformation,
        _table(
            "blocks missing directions missing_blocks completeness suits_errors has_most_particles",
            spare="rotations",
            is_mended="is_made_definite",
            has_walls="has_heywood_cases",
        ),
    ),
    "step": (
        Step,
        _table(
            "parameters vector length distance is_observed size error gain noise_gain",
            is_whole="is_full",
            is_blurred="is_noise_limited",
            bend="information_error",
        ),
    ),
}
#: `Trainer.begin` makes these, and any Model, again from the data and settings.
REBUILT = ("observations", "space", "independent_loglik", "integrator", "_other_maxima")
#: Marks a stored name as one of a user's attributes or classes.
USER_PREFIX = "own "
PLAIN = (bool, int, float, str, type(None))


def capture(state: State) -> dict[str, Any]:
    """The state as containers of tensors and numbers only."""
    saved = {name: value for name, value in vars(state).items() if name not in REBUILT and not isinstance(value, Model)}
    return _stored(saved, STATE)


def restore(state: State, captured: dict[str, Any]) -> None:
    vars(state).update(_attributes(captured, STATE, state))


def _stored(attributes: dict[str, Any], table: dict[str, str]) -> dict[str, Any]:
    keys = {attribute: key for key, attribute in table.items()}
    return {keys.get(name, USER_PREFIX + name): _encode(value) for name, value in attributes.items()}


def _attributes(stored: dict[str, Any], table: dict[str, str], state: State) -> dict[str, Any]:
    return {table.get(key, key.removeprefix(USER_PREFIX)): _decode(value, state) for key, value in stored.items()}


def _encode(value: Any) -> Any:
    """A value in storable form. An object becomes a pair, whose first item names its kind."""
    if isinstance(value, Tensor) or type(value) in PLAIN:
        return value
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, torch.Generator):
        return "generator", value.get_state()
    if isinstance(value, Theta):
        return "theta", value.values
    if isinstance(value, list | tuple):
        return [*map(_encode, value)] if isinstance(value, list) else ("tuple", [*map(_encode, value)])
    if isinstance(value, dict):
        return {key: _encode(item) for key, item in value.items()}
    for kind, (record, table) in reversed(RECORDS.items()):
        if isinstance(value, record):
            parts = {part.name: getattr(value, part.name) for part in fields(value) if part.name != "sigma"}  # type: ignore[arg-type]
            parts |= {"sigma": vars(value)["sigma"]} if "sigma" in vars(value) else {}  # As theta, if it is held so.
            return kind if type(value) is record else USER_PREFIX + type(value).__name__, _stored(parts, table)
    raise TypeError(f"a checkpoint cannot hold a {type(value).__name__}")


def _decode(value: Any, state: State) -> Any:
    if isinstance(value, Tensor):
        return value.to(state.generator.device)
    if isinstance(value, list):
        return [_decode(item, state) for item in value]
    if isinstance(value, dict):
        return {key: _decode(item, state) for key, item in value.items()}
    if not isinstance(value, tuple):
        return value
    kind, contents = value
    if kind == "generator":
        return torch.Generator(state.generator.device).set_state(contents)
    if kind == "theta":
        return Theta(_decode(contents, state), state.model.space)
    if kind == "tuple":
        return tuple(_decode(contents, state))
    for name, (record, table) in reversed(RECORDS.items()):
        derived: list[type] = [*subclasses(record)]
        kinds = {USER_PREFIX + each.__name__: each for each in derived} | {name: record}
        if kind in kinds:
            return kinds[kind](**_attributes(contents, table, state))
    raise ProbitError(f"The checkpoint holds a {kind.removeprefix(USER_PREFIX)}, which these components do not define.")
