"""From checkpoints of earlier formats to the present schema.

Format 1 named the classes and attributes of the first release. In both earlier formats the default method used other
optimisers, so of its state only the point and the numbers of particles are kept.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from typing import Any

from torchprobit.data.problem import TableProblem
from torchprobit.errors import ProbitError
from torchprobit.model import Observations
from torchprobit.training.method import State

USER_PREFIX = "own "
#: The names that format 1 gave to the state's attributes, and below to the kinds of object.
KEYS = {"path": "sampler_path", "n_particles": "particles", "kept": "recycled"}
KINDS = {
    name: name.lower() for name in ("Parameters", "Moments", "Target", "Particles", "Diagnostics", "generator", "tuple")
}
KINDS |= {"TunedParticles": "particles with kappa", "RadialParticles": "particles with radii"}
#: What format 1 stored of an optimiser that no longer exists.
OUTDATED = ("best", "step", "least_damping", "near", "idle_steps", "damped_logliks", "converged", "finished")
#: Format 1 identified settings by their attributes. These are their public names, and below their public values.
SETTINGS = {
    "sampler.annealer.moves": "sampler.moves",
    "sampler.annealer.ess_threshold": "sampler.ess_threshold",
    "sampler.annealer.kernel.acceptance": "sampler.acceptance",
    "sampler.annealer.kernel.gain": "sampler.kappa_gain",
    "sampler.annealer.kernel": "sampler.kernel",
    "sampler.annealer.step_rule": "sampler.step_rule",
    "sampler.annealer.scheme": "sampler.resampling",
    "sampler.student": "sampler.bridge",
    "sampler.recycles": "sampler.warm_start",
    "method.runs_on": "method.reduction",
    "method.longest_search": "method.max_iterations",
}
VALUES = {
    "sampler.kernel": {"RandomWalk": "random_walk", "GibbsSweep": "gibbs"},
    "sampler.step_rule": {"RobbinsMonro": "robbins_monro", "ExactESS": "exact", "FixedSchedule": "fixed"},
    "sampler.resampling": {},
    "sampler.bridge": {"True": "student", "False": "gaussian"},
    "method.reduction": {"True": "average", "False": "step"},
}


#: What format 2 stored of optimisers that no longer exist.
OUTDATED_IN_2 = (
    "point second_start radius accepted step best gains stop finished uses_quadrature factor_climb factor_seed"
)


def problem_of_earlier_release(
    build: Callable[..., TableProblem], rules: int, is_the_same: Callable[[Observations], bool]
) -> TableProblem:
    """The problem by the present rules if they read the table as that release did, and otherwise by that release's."""
    with suppress(ProbitError):
        if is_the_same((problem := build()).observations):
            return problem
    problem = build(rules=rules)
    note = "Resumed by an earlier release's reading of the table, since corrected. Fit afresh for the new one."
    return replace(problem, notes=[*problem.notes, note])


def migrated_state(old: dict[str, Any], version: int, state: State) -> dict[str, Any]:
    if version == 1:
        return _state_from_1(old, state)
    if version > 2 or not {"uses_quadrature", "factor_climb"} & set(old):
        return old
    particles = {"particles": old["factor_climb"][1]["particles"]} if "factor_climb" in old else {}
    return {name: value for name, value in old.items() if name not in OUTDATED_IN_2.split()} | particles


def migrated_identity(old: dict[str, str], version: int) -> dict[str, str]:
    if version == 1:
        return _identity_from_1(old)
    return old | {"method": "Accelerated"} if version == 2 and old["method"] == "FactorNewton" else old


def _state_from_1(old: dict[str, Any], state: State) -> dict[str, Any]:
    if "least_damping" in old:
        checked = {} if old["best"] is None else {"parameters": old["best"][1]["parameters"]}
        old = {name: value for name, value in old.items() if name not in OUTDATED} | checked
    elif "search_ended" in old and state.model.basis.is_essential:  # Its particles are of other boxes.
        old = old | {"kept": {}}
    return {KEYS.get(name, name): _retagged(value) for name, value in old.items()}


def _retagged(value: Any) -> Any:
    if isinstance(value, tuple):
        return KINDS.get(value[0], USER_PREFIX + value[0]), _retagged(value[1])
    if isinstance(value, dict):
        return {key: _retagged(item) for key, item in value.items()}
    return [*map(_retagged, value)] if isinstance(value, list) else value


def _identity_from_1(old: dict[str, str]) -> dict[str, str]:
    """A setting that cannot be told from what was stored is left out, and so is not compared."""
    new = old | {SETTINGS[key]: text for key, text in old.items() if key in SETTINGS} | {"prior": "None"}
    new |= {key: repr(VALUES[key].get(new[key], new[key])) for key in VALUES if key in new}
    if "sampler.rescales" in old:
        routes = {("True", "True"): "rescale", ("True", "False"): "reweight"}
        new["sampler.recycle"] = repr(routes.get((old["sampler.recycles"], old["sampler.rescales"]), "fresh"))
    for key in "method.first_particles", "method.reduction_particles":
        if key in old and old[key] == old.get("method.particles"):
            del new[key]
    if old.get("method.shortest_search") != old.get("method.longest_search"):
        new["method.min_iterations"] = old["method.shortest_search"]
    # The structure of sigma was a kind of invariance.
    pattern = {"clone": "AR1", "ones_like": "Exchangeable"}.get(old.get("invariance.powers", ""))
    structure = pattern or {"Independent": "Independent", "PartlyFixed": "FixedEntries"}.get(old["invariance"])
    new["covariance"] = structure or ("Independent" if old.get("invariance.independent") == "True" else "Unstructured")
    new |= {key.replace("invariance", "covariance"): text for key, text in old.items() if ".correlations" in key}
    return new | ({"invariance": "Correlation"} if structure else {})
