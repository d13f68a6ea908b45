"""The test that a fit's outcomes are independent."""

from dataclasses import replace

import numpy as np

from torchprobit.errors import ProbitError
from torchprobit.inference.choosing import integrator_for
from torchprobit.model.effect_space import EffectSpace
from torchprobit.model.level_space import LevelSpace
from torchprobit.model.problem import Problem
from torchprobit.results.statistics import ChiSquared, wald
from torchprobit.results.uncertainty import Uncertainty
from torchprobit.training.method import Estimate
from torchprobit.training.refitting import null_loglik


def independence_test(
    problem: Problem, estimate: Estimate, uncertainty: Uncertainty, unidentified: list[int], seed: int
) -> ChiSquared | None:
    """A likelihood ratio test where that is valid, and otherwise a Wald test. None if neither has a meaning."""
    space, k, model = estimate.space, estimate.space.n_coefficients, estimate.model
    assert model is not None
    if isinstance(space, LevelSpace) and not model.response.is_coordinatewise:
        return None
    if isinstance(space, EffectSpace):
        return _test_of_effects(problem, estimate, space, unidentified)
    values = space.pack(estimate.parameters)[k:]
    response = problem.observations.response
    gaps, slopes = (part.cpu().numpy() for part in response.departures_from_independence(space, values))
    tested = ~slopes[:, [place - k for place in unidentified]].any(1)
    if not tested.any() or any(problem.fixed_correlations.values()):
        return None
    if model.prior is None and problem.sampling_weights is None and problem.clusters is None:
        null = estimate.independent_loglik
        point = model.basis.working(estimate.parameters)
        if null is None or len(gaps) < len(values) or model.observations.family.n_radii:
            null = null_loglik(model, estimate._integrator or integrator_for(model, point), point, seed)
        if null is not None:
            statistic = max(0.0, 2 * (estimate.loglik - null))
            return ChiSquared("likelihood_ratio", statistic, int(tested.sum()), space.null_is_at_a_bound())
    try:
        found = wald(gaps[tested], uncertainty.of(np.pad(slopes[tested], ((0, 0), (k, 0)))))
    except ProbitError:  # The standard errors are missing or singular, which a warning or the summary shows.
        return None
    return replace(found, one_sided=space.null_is_at_a_bound())


def _test_of_effects(
    problem: Problem, estimate: Estimate, space: EffectSpace, unidentified: list[int]
) -> ChiSquared | None:
    """The likelihood ratio test of no random effects. A Wald test has no meaning for a variance."""
    is_valid = (
        problem.sampling_weights is None and problem.clusters is None and not any(problem.fixed_correlations.values())
    )
    if estimate.independent_loglik is None or not is_valid:
        return None
    statistic = max(0.0, 2 * (estimate.loglik - estimate.independent_loglik))
    df = space.n_theta - len(unidentified)
    is_null = not space.values(estimate.parameters).any()
    return ChiSquared("likelihood_ratio", statistic * (not is_null), df, space.null_is_at_a_bound())
