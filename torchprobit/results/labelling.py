"""From the engine's estimate to a Result with names and warnings."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from torchprobit.data.problem import TableProblem
from torchprobit.model.covariances import CAR1
from torchprobit.model.covariances.factor import FactorSpace
from torchprobit.model.covariances.function_space import FunctionSpace
from torchprobit.model.level_space import LevelSpace
from torchprobit.model.rotation import OBLIQUE
from torchprobit.model.space import ParameterSpace
from torchprobit.results.findings import Findings
from torchprobit.results.fitted import Fitted
from torchprobit.results.independence import independence_test
from torchprobit.results.loadings import Loadings
from torchprobit.results.result import Result
from torchprobit.results.sigma import FittedSigma, sigma_and_errors
from torchprobit.results.statistics import Assumptions, AtUsualGap
from torchprobit.results.uncertainty import Uncertainty
from torchprobit.training.method import Estimate


def label(
    problem: TableProblem, estimate: Estimate, seed: int, clock: Callable[[], float], environment: dict[str, Any]
) -> Result:
    """Give an estimate its names, standard errors, test and warnings. `clock` returns the seconds that the fit has
    taken.
    """
    spec = problem.coding.specification
    findings = Findings(problem, estimate)
    rows = problem.observations
    space, slopes = estimate.space.reported(estimate.parameters)
    parameters = estimate.parameters
    names = problem.parameter_names(space)
    values = estimate.space.reported_values(parameters).cpu().numpy()
    as_fitted = _uncertainty(estimate, _undetermined(estimate, findings.without_errors))
    loadings = None
    uncertainty = as_fitted if slopes is None else as_fitted.scaled(slopes.cpu().numpy())
    if findings.singular:
        uncertainty = replace(
            uncertainty, undetermined=_undetermined(estimate, [*findings.without_errors, *findings.singular])
        )
    is_oblique = isinstance(space, FactorSpace) and space.covariance.rotation == OBLIQUE
    if isinstance(space, FactorSpace):
        unrotated = Loadings(space.loadings(parameters).cpu(), "")
        loadings, uncertainty = unrotated.rotated("principal" if is_oblique else space.covariance.rotation, uncertainty)
        values[len(problem.terms) :] = loadings.values.flatten()
    params = pd.Series(values, index=names)
    at_usual_gap = _at_usual_gap(estimate, space, as_fitted)
    sigma = FittedSigma.of(estimate.space, parameters, rows.groups is None and not rows._batch.has_data, rows.scales)
    total = problem.n_rows or float(problem.observations.total_weight())
    prior = None if estimate.model is None or estimate.model.prior is None else "weak"
    assumptions = Assumptions(bool(spec.sampling_weights), bool(spec.cluster), spec.dof and float(spec.dof))
    independence = independence_test(problem, estimate, as_fitted, findings.unidentified, seed)
    result = Result(
        params=params,
        **sigma_and_errors(sigma, params, problem.outcomes, uncertainty, loadings),
        llf=estimate.loglik,
        llf_mc_se=estimate.loglik_mc_se,
        nobs=round(total) if abs(total - round(total)) < 1e-6 * min(1, total) else total,
        converged=findings.converged,
        iterations=estimate.iterations,
        seconds=clock(),
        se_kind=estimate.se_kind,
        mc_error=estimate.mc_error,
        terms=problem.terms,
        notes=[*problem.notes, *estimate.notes, *([at_usual_gap.note()] if at_usual_gap else _distances(space))],
        warnings=[*problem.warnings, *findings.warnings()],
        response=spec.response,
        independence=independence,
        history=estimate.history,
        prior=prior,
        environment=environment,
        diverging=[names[index] for index in findings.diverging],
        _assumptions=assumptions,
        _kinds=problem.coding.kinds(),
        _fitted=Fitted(spec, problem.table, problem.terms, problem.coding, problem.origin),
        _sigma=sigma,
        _errors=uncertainty.standard_errors(),
        _covariance=None,
        _uncertainty=uncertainty,
        _loadings=loadings,
        _at_usual_gap=at_usual_gap,
    )
    return result.rotated(OBLIQUE) if is_oblique else result


def _undetermined(estimate: Estimate, held: list[int]) -> np.ndarray:
    """`[D, r]`: the directions that diverge, and the coordinates that are held."""
    axes = np.zeros((len(estimate.space), len(held)))
    axes[held, range(len(held))] = 1
    if estimate.model is None or (divergence := estimate.model.basis.divergence) is None:
        return axes
    diverging = divergence.directions.cpu().numpy()
    return np.hstack([np.pad(diverging, ((0, len(axes) - len(diverging)), (0, 0))), axes])


def _uncertainty(estimate: Estimate, undetermined: np.ndarray) -> Uncertainty:
    size, model = len(estimate.space), estimate.model
    assert model is not None
    if estimate.covariance is None and estimate.root is not None:
        return Uncertainty.of_root(estimate.root, undetermined)
    if estimate.covariance is None or estimate.working_covariance is None:
        return Uncertainty(None, np.full((size, 1), np.nan), undetermined[:, :0])
    if not model.basis.is_essential:
        return Uncertainty(estimate.covariance.cpu().numpy(), None, undetermined)
    inner = estimate.working_covariance / model.unit
    return Uncertainty(inner.cpu().numpy(), model.forward.cpu().numpy(), undetermined)


def _at_usual_gap(estimate: Estimate, shown: ParameterSpace, uncertainty: Uncertainty) -> AtUsualGap | None:
    if not isinstance(shown, FunctionSpace) or not isinstance(shown.covariance, CAR1):
        return None
    correlation = float(estimate.space.values(estimate.parameters))
    se = float(uncertainty.standard_errors()[-1])
    return AtUsualGap(shown.covariance.gap, correlation, se, shown.covariance.distance)


def _distances(shown: ParameterSpace) -> list[str]:
    """Notes that say at which distance each level's rho applies, for `car1` with `covariance_by`."""
    levels = zip(shown.spaces, shown.labels, strict=True) if isinstance(shown, LevelSpace) else ()
    return [
        f"rho[{label}] is the correlation at a distance of {space.covariance.distance:g}."
        for space, label in levels
        if isinstance(space, FunctionSpace) and isinstance(space.covariance, CAR1)
    ]
