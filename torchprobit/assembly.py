"""Turns a user's choices into a Trainer."""

from collections.abc import Callable, Mapping, Sequence
from copy import copy
from functools import partial
from typing import Any, TypeVar, cast

from torchprobit.data.formulas.factor_patterns import FactorPattern, parse_pattern
from torchprobit.errors import ProbitError, choose, named_or_given
from torchprobit.invariance import Correlation, FirstVariance, Invariance, InvariantQ, Projected
from torchprobit.invariance.constrained import Differenced
from torchprobit.model.covariances import AR1, CAR1, Covariance, Exchangeable, Factor, Independent, Unstructured
from torchprobit.model.covariances.confirmatory import Confirmatory
from torchprobit.model.parameters import Parameters
from torchprobit.model.prior import weak_prior
from torchprobit.model.problem import Problem
from torchprobit.model.shards import ALONE, Shards
from torchprobit.mstep import Complete, Conditional, MStep
from torchprobit.options import option
from torchprobit.samplers import GHK, HMC, SMC, Elliptical, Factors, Gibbs, Minimax, Rejection, Sampler
from torchprobit.samplers.smc.sampler import PAPER
from torchprobit.training import SAEM, Accelerated, Callback, Method, MonteCarloEM, Trainer

T = TypeVar("T")

METHODS: dict[str, Callable[[], Method[Any]]] = {
    "accelerated": Accelerated,
    "smc_em": MonteCarloEM,
    "mcem": MonteCarloEM,
    "saem": SAEM,
}
SAMPLERS: dict[str, Callable[..., Sampler]] = {
    "ghk": GHK,
    "smc": SMC,
    "smc_paper": partial(SMC, **PAPER),
    "gibbs": Gibbs,
    "hmc": HMC,
    "elliptical": Elliptical,
    "minimax": Minimax,
    "rejection": Rejection,
    "factors": Factors,
}
MSTEPS: dict[str, Callable[[], MStep]] = {"complete": Complete, "conditional": Conditional}
INVARIANCES: dict[str, Callable[[], Invariance]] = {
    "correlation": Correlation,
    "first_variance": FirstVariance,
    "projected": Projected,
    "invariant_q": InvariantQ,
}
COVARIANCES: dict[str, Callable[[], Covariance]] = {
    "unstructured": Unstructured,
    "exchangeable": Exchangeable,
    "ar1": AR1,
    "car1": CAR1,
    "independent": Independent,
}


def assemble(
    problem: Problem,
    *,
    method: str | Method[Any] = "accelerated",
    settings: Mapping[str, Any] | None = None,
    sampler: str | Sampler | None = None,
    mstep: str | MStep = "complete",
    invariance: str | Invariance = "correlation",
    covariance: str | Covariance = "unstructured",
    prior: str | None = None,
    start: str | Parameters = "pairwise",
    callbacks: Sequence[Callback] = (),
    shards: Shards = ALONE,
) -> Trainer:
    """The arguments are those of `fit`; `settings` has those of them that set the method."""
    chosen_method = _component("method", method, METHODS, Method)
    chosen_method = _with_settings(chosen_method, settings) if settings else chosen_method
    chosen_covariance = _covariance_for(covariance_of(covariance), problem)
    if sampler is None:
        is_discrete_and_normal = problem.observations.scales is None and not problem.observations.family.n_radii
        samples_factors = (
            chosen_method._takes_any_integrator
            and isinstance(chosen_covariance, Factor | Confirmatory)
            and is_discrete_and_normal
        )
        sampler = "factors" if samples_factors else "gibbs" if method == "mcem" else chosen_method.default_sampler
    return Trainer(
        sampler=_component("sampler", sampler, SAMPLERS, Sampler),
        mstep=_component("mstep", mstep, MSTEPS, MStep),
        invariance=_invariance_for(
            _component("invariance", invariance, INVARIANCES, Invariance), chosen_covariance, problem
        ),
        covariance=chosen_covariance,
        method=chosen_method,
        start=start,
        callbacks=callbacks,
        shards=shards,
        prior=weak_prior(problem) if has_prior(prior) else None,
    )


def has_prior(prior: str | None) -> bool:
    return prior is not None and choose("prior", prior, {"none": False, "weak": True})


def _with_settings(method: Method[Any], settings: Mapping[str, Any]) -> Method[Any]:
    """A new method of the same class, with these settings changed."""
    present = method._settings()
    if unknown := [name for name in settings if name not in present]:
        raise ProbitError(
            f"{type(method).__name__} has no setting {unknown[0]}. Its settings are: {', '.join(present)}."
        )
    return type(method)(**present | dict(settings))


def covariance_of(
    choice: str | Covariance, factors: int | FactorPattern | None = None, rotation: str | None = None
) -> Covariance:
    """The Covariance that the arguments `covariance`, `factors` and `rotation` of `fit` describe."""
    if isinstance(factors, str | Mapping) and choice in ("factor", "unstructured"):
        if rotation is not None:
            raise ProbitError("Named factors are not rotated. Leave rotation out.")
        return Confirmatory(factors=parse_pattern(factors))
    if choice == "factor":
        if factors is None:
            raise ProbitError(
                f"{option('covariance', 'factor')} needs factors, their number, as in {option('factors', 2)}."
            )
        return Factor(factors=cast(int, factors), rotation=rotation or "principal")
    if factors is not None or rotation is not None:
        raise ProbitError(f"factors and rotation are for {option('covariance', 'factor')}.")
    # `factor` was dealt with above. It is listed only so that the message for an unknown name offers it.
    return _component("covariance", choice, {**COVARIANCES, "factor": Unstructured}, Covariance)


def _covariance_for(covariance: Covariance, problem: Problem) -> Covariance:
    """Give the covariance what it needs from the table: the times, the factors' items and any fixed correlations."""
    covariance = problem.pattern or covariance
    if covariance.needs_order and problem.unordered and len(problem.outcomes) > 2:
        example = option("levels", {problem.unordered: problem.outcomes})
        raise ProbitError(
            f"{option('covariance', covariance.name)} needs the order of {problem.unordered}, which is not plain from "
            f"{', '.join(problem.outcomes)}. Rearrange {example} from first to last."
        )
    if covariance.needs_times:
        if problem.times is None:
            raise ProbitError(
                f"{option('covariance', covariance.name)} needs a long table whose occasions are distinct numbers, or "
                f"dates that can be read in one way. These are {', '.join(problem.outcomes[:6])}."
            )
        covariance = covariance.with_times(problem.times)
    if isinstance(covariance, CAR1) and covariance.unit is None and problem.observations._levels is not None:
        # The levels are then compared by their correlation across a typical gap, as in a fit without levels.
        covariance = copy(covariance)
        covariance.unit = covariance.gap
    return covariance.with_fixed(problem.fixed_correlations) if problem.fixed_correlations else covariance


def _invariance_for(invariance: Invariance, covariance: Covariance, problem: Problem) -> Invariance:
    """A multinomial probit fixes its scale in one way only, `Differenced`. Any other model keeps the one given."""
    if problem.observations.response.is_coordinatewise:
        return invariance
    if type(invariance) not in (Correlation, FirstVariance):
        raise ProbitError(
            f"{option('response', 'multinomial')} fixes one variance. It does not support "
            f"{option('invariance', 'projected')} or {option('invariance', 'invariant_q')}."
        )
    if not covariance.suits_differences:
        raise ProbitError(
            f"{option('response', 'multinomial')} supports {option('covariance', 'unstructured')} and "
            f"{option('covariance', 'independent')}, not {covariance.name}."
        )
    return Differenced()


def _component(role: str, choice: str | T, names: Mapping[str, Callable[[], T]], kind: type) -> T:
    found = named_or_given(role, choice, names, kind)
    return found() if isinstance(choice, str) else found
