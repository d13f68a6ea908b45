"""From the engine's estimate to a Result with names and warnings."""

import numpy as np
import pandas as pd

from torchprobit.data.problem import TableProblem
from torchprobit.errors import ProbitError
from torchprobit.model.covariances.factor import FactorSpace
from torchprobit.model.covariances.patterns import CAR1, PatternSpace
from torchprobit.numerics.blocks import Root, square_root
from torchprobit.results.findings import Findings
from torchprobit.results.fitted import Fitted
from torchprobit.results.loadings import Loadings
from torchprobit.results.result import Result
from torchprobit.results.statistics import Assumptions, AtUsualGap, ChiSquared, wald
from torchprobit.results.uncertainty import Uncertainty
from torchprobit.training.method import Estimate


def label(problem: TableProblem, estimate: Estimate, seconds: float) -> Result:
    outcomes, spec, findings = problem.outcomes, problem.coding.specification, Findings(problem, estimate)
    (space, slopes), parameters = estimate.space.reported(estimate.parameters), estimate.parameters
    names, values = problem.parameter_names(space), space.pack(parameters).cpu().numpy()
    undetermined = _undetermined(estimate, findings.without_errors)
    loadings = uncertainty = covariance = as_fitted = at_usual_gap = None
    if isinstance(space, FactorSpace):
        loadings = _loadings(estimate, space, undetermined)
        values[len(problem.terms) :], sigma_se = loadings.values.flatten(), loadings.correlation_errors()
    else:
        as_fitted = _uncertainty(estimate, undetermined)
        uncertainty = as_fitted if slopes is None else as_fitted.scaled(slopes.cpu().numpy())
        at_usual_gap = _at_usual_gap(estimate, as_fitted)
        covariance, sigma_se = uncertainty.of_parameters(), np.zeros((len(outcomes), len(outcomes)))
        row, column = space.entries.cpu().numpy().T
        errors = space.entry_errors(parameters.sigma.new_tensor(covariance), parameters)
        sigma_se[row, column] = sigma_se[column, row] = errors.cpu().numpy()
    total = float(problem.observations.total_weight())
    prior = None if estimate.model is None or estimate.model.prior is None else "weak"
    assumptions = Assumptions(bool(spec.sampling_weights), bool(spec.cluster), spec.dof and float(spec.dof))
    by_ratio = prior is None and assumptions == Assumptions()
    return Result(
        params=pd.Series(values, index=names),
        sigma=pd.DataFrame(estimate.parameters.sigma.cpu().numpy(), index=outcomes, columns=outcomes),
        sigma_se=pd.DataFrame(sigma_se, index=outcomes, columns=outcomes),
        llf=estimate.loglik,
        llf_mc_se=estimate.loglik_mc_se,
        nobs=round(total) if abs(total - round(total)) < 1e-6 * min(1, total) else total,
        converged=findings.converged,
        iterations=estimate.iterations,
        seconds=seconds,
        se_kind=estimate.se_kind,
        mc_error=estimate.mc_error,
        terms=problem.terms,
        notes=[*problem.notes, *estimate.notes, *([at_usual_gap.note()] if at_usual_gap else [])],
        warnings=[*problem.warnings, *findings.warnings()],
        response=spec.response,
        # With no loadings there is nothing to rotate, so the usual tests do not hold against factors.
        independence=_independence(problem, estimate, as_fitted, findings, by_ratio) if as_fitted else None,
        history=estimate.history,
        prior=prior,
        diverging=[names[index] for index in findings.diverging],
        _assumptions=assumptions,
        _fitted=Fitted(
            spec,
            problem.table,
            space.near(estimate.parameters).to("cpu"),
            problem.terms,
            problem.coding,
            problem.origin,
        ),
        _covariance=None if covariance is None else pd.DataFrame(covariance, index=names, columns=names),
        _loadings=loadings,
        _at_usual_gap=at_usual_gap,
        _uncertainty=None if uncertainty is None or uncertainty.is_plain else uncertainty,
    )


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
    if estimate.covariance is None:
        return Uncertainty.plain(np.full((size, size), np.nan))
    assert model is not None
    assert estimate.working_covariance is not None
    if not model.basis.is_essential:
        return Uncertainty(estimate.covariance.cpu().numpy(), None, undetermined)
    inner = estimate.working_covariance / model.unit
    return Uncertainty(inner.cpu().numpy(), model.forward.cpu().numpy(), undetermined)


def _loadings(estimate: Estimate, space: FactorSpace, undetermined: np.ndarray) -> Loadings:
    root, model, values = estimate.root, estimate.model, space.loadings(estimate.parameters).cpu()
    if root is None and model is not None and estimate.working_covariance is not None:
        root = Root(None, model.forward @ square_root(estimate.working_covariance / model.unit))
    root = root or Root(None, values.new_full((len(space), 1), np.nan))
    return Loadings(values, "", root.to("cpu"), undetermined).rotated(space.pattern.rotation)


def _at_usual_gap(estimate: Estimate, uncertainty: Uncertainty) -> AtUsualGap | None:
    if not isinstance(space := estimate.space, PatternSpace) or not isinstance(space.pattern, CAR1):
        return None
    se = float(uncertainty.of_parameters()[-1, -1] ** 0.5)
    return AtUsualGap(space.pattern.unit, float(space.values(estimate.parameters)), se)


def _independence(
    problem: TableProblem, estimate: Estimate, uncertainty: Uncertainty, findings: Findings, by_ratio: bool
) -> ChiSquared | None:
    """By likelihood ratio where that is valid and the independent fit is exact, and else by Wald's test."""
    space, k = estimate.space, estimate.space.n_coefficients
    values = space.pack(estimate.parameters)[k:]
    gaps, slopes = (
        part.cpu().numpy() for part in problem.observations.response.departures_from_independence(space, values)
    )
    tested = ~slopes[:, [place - k for place in findings.unidentified]].any(1)
    if not tested.any() or any(problem.fixed_correlations.values()):
        return None
    if by_ratio and len(gaps) == len(values) and estimate.independent_loglik is not None:
        statistic = max(0.0, 2 * (estimate.loglik - estimate.independent_loglik))
        return ChiSquared("likelihood_ratio", statistic, int(tested.sum()))
    try:
        return wald(gaps[tested], uncertainty.of(np.pad(slopes[tested], ((0, 0), (k, 0)))))
    except ProbitError:  # The standard errors are missing or singular, which a warning or the summary shows.
        return None
