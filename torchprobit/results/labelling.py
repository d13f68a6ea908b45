"""From the engine's estimate to a Result with names and warnings."""

import numpy as np
import pandas as pd

from torchprobit.data.problem import TableProblem
from torchprobit.errors import ProbitError
from torchprobit.results.findings import Findings
from torchprobit.results.fitted import Fitted
from torchprobit.results.result import Result
from torchprobit.results.statistics import Assumptions, ChiSquared, wald
from torchprobit.results.uncertainty import Uncertainty
from torchprobit.training.method import Estimate


def label(problem: TableProblem, estimate: Estimate, seconds: float) -> Result:
    space, outcomes, spec = estimate.space, problem.outcomes, problem.coding.specification
    names, findings = problem.parameter_names(space), Findings(problem, estimate)
    uncertainty = _uncertainty(estimate, findings.without_errors)
    covariance = uncertainty.of_parameters()
    entry_errors = space.entry_errors(estimate.parameters.sigma.new_tensor(covariance), estimate.parameters).cpu()
    row, column = space.entries.cpu().T
    sigma_se = entry_errors.new_zeros(len(outcomes), len(outcomes))
    sigma_se[row, column] = sigma_se[column, row] = entry_errors
    total = float(problem.observations.total_weight())
    prior = None if estimate.model is None or estimate.model.prior is None else "weak"
    assumptions = Assumptions(bool(spec.sampling_weights), bool(spec.cluster), spec.dof and float(spec.dof))
    by_ratio = prior is None and assumptions == Assumptions()
    return Result(
        params=pd.Series(space.pack(estimate.parameters).cpu().numpy(), index=names),
        sigma=pd.DataFrame(estimate.parameters.sigma.cpu().numpy(), index=outcomes, columns=outcomes),
        sigma_se=pd.DataFrame(sigma_se.numpy(), index=outcomes, columns=outcomes),
        llf=estimate.loglik,
        llf_mc_se=estimate.loglik_mc_se,
        nobs=round(total) if abs(total - round(total)) < 1e-6 * min(1, total) else total,
        converged=findings.converged,
        iterations=estimate.iterations,
        seconds=seconds,
        se_kind=estimate.se_kind,
        mc_error=estimate.mc_error,
        terms=problem.terms,
        notes=[*problem.notes, *estimate.notes],
        warnings=[*problem.warnings, *findings.warnings()],
        response=spec.response,
        independence=_independence(problem, estimate, uncertainty, findings.unidentified, by_ratio),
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
        _covariance=pd.DataFrame(covariance, index=names, columns=names),
        _uncertainty=None if uncertainty.is_plain else uncertainty,
    )


def _uncertainty(estimate: Estimate, held: list[int]) -> Uncertainty:
    size, model = len(estimate.space), estimate.model
    if estimate.covariance is None:
        return Uncertainty.plain(np.full((size, size), np.nan))
    assert model is not None
    assert estimate.working_covariance is not None
    undetermined = np.eye(size)[:, held] if held else np.zeros((size, 0))
    if not model.basis.is_essential:
        return Uncertainty(estimate.covariance.cpu().numpy(), None, undetermined)
    if (divergence := model.basis.divergence) is not None:
        diverging = divergence.directions.cpu().numpy()
        undetermined = np.hstack([np.pad(diverging, ((0, size - len(diverging)), (0, 0))), undetermined])
    inner = estimate.working_covariance / model.unit
    return Uncertainty(inner.cpu().numpy(), model.forward.cpu().numpy(), undetermined)


def _independence(
    problem: TableProblem, estimate: Estimate, uncertainty: Uncertainty, unidentified: list[int], by_ratio: bool
) -> ChiSquared | None:
    """By likelihood ratio where that is valid and the independent fit is exact, and else by Wald's test."""
    space, k = estimate.space, estimate.space.n_coefficients
    values = space.pack(estimate.parameters)[k:]
    gaps, slopes = (
        part.cpu().numpy() for part in problem.observations.response.departures_from_independence(space, values)
    )
    tested = ~slopes[:, [place - k for place in unidentified]].any(1)
    if not tested.any() or any(problem.fixed_correlations.values()):
        return None
    if by_ratio and len(gaps) == len(values) and estimate.independent_loglik is not None:
        statistic = max(0.0, 2 * (estimate.loglik - estimate.independent_loglik))
        return ChiSquared("likelihood_ratio", statistic, int(tested.sum()))
    try:
        return wald(gaps[tested], uncertainty.of(np.pad(slopes[tested], ((0, 0), (k, 0)))))
    except ProbitError:  # The standard errors are missing or singular, which a warning or the summary shows.
        return None
