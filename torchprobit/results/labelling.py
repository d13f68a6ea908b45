"""From the engine's estimate to a Result with names and warnings."""

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchprobit.data.problem import TableProblem
from torchprobit.errors import ProbitError
from torchprobit.results.findings import Findings
from torchprobit.results.fitted import Fitted
from torchprobit.results.hypotheses import Assumptions, ChiSquared, wald
from torchprobit.results.result import Result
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
    total = float(problem.observations.weights.sum())
    prior = None if estimate.objective is None or estimate.objective.prior is None else "weak"
    assumptions = Assumptions(bool(spec.sampling_weights), bool(spec.cluster), spec.dof and float(spec.dof))
    by_ratio = prior is None and assumptions == Assumptions() and spec.response != "multinomial"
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
        _fitted=Fitted(spec, problem.table, space.to("cpu"), problem.terms, problem.coding),
        _covariance=pd.DataFrame(covariance, index=names, columns=names),
        _uncertainty=None if uncertainty.is_plain else uncertainty,
    )


def _uncertainty(estimate: Estimate, held: list[int]) -> Uncertainty:
    size, objective = len(estimate.space), estimate.objective
    if estimate.covariance is None:
        return Uncertainty.plain(np.full((size, size), np.nan))
    assert objective is not None
    assert estimate.working_covariance is not None
    undetermined = np.eye(size)[:, held] if held else np.zeros((size, 0))
    if not objective.basis.is_essential:
        return Uncertainty(estimate.covariance.cpu().numpy(), None, undetermined)
    if (divergence := objective.basis.divergence) is not None:
        diverging = divergence.directions.cpu().numpy()
        undetermined = np.hstack([np.pad(diverging, ((0, size - len(diverging)), (0, 0))), undetermined])
    inner = estimate.working_covariance / objective.unit
    return Uncertainty(inner.cpu().numpy(), objective.forward.cpu().numpy(), undetermined)


def _independence(
    problem: TableProblem, estimate: Estimate, uncertainty: Uncertainty, unidentified: list[int], by_ratio: bool
) -> ChiSquared | None:
    """By likelihood ratio where that is valid and the independent fit is exact, and else by Wald's test."""
    space, sigma = estimate.space.to("cpu"), estimate.parameters.sigma.cpu()
    (a, b), k = space.leading_entries.T, space.n_coefficients
    tested = [i for i in range(len(a)) if k + i not in unidentified and a[i] != b[i]]
    if not (len(a) if (problem.coding.specification.response == "multinomial") else tested) or any(
        problem.fixed_correlations.values()
    ):
        return None
    if by_ratio and (a != b).all() and estimate.independent_loglik is not None:
        return ChiSquared(
            "likelihood_ratio", max(0.0, 2 * (estimate.loglik - estimate.independent_loglik)), len(tested)
        )
    if problem.coding.specification.response == "multinomial":
        gaps, slopes = (part.numpy() for part in _unequal_differences(sigma, a, b))
    else:
        gaps, slopes = sigma[a, b].numpy()[tested], np.eye(len(a))[tested]
    try:
        return wald(gaps, uncertainty.of(np.pad(slopes, ((0, 0), (k, 0)))))
    except ProbitError:  # The standard errors are missing or singular, which a warning or the summary shows.
        return None


def _unequal_differences(sigma: Tensor, a: Tensor, b: Tensor) -> tuple[Tensor, Tensor]:
    """For each pair of alternatives, log(variance of their difference / 2) `[F]`, and its slopes by the entries.

    Independent utilities make them all zero. Unlike the entries (a, b) themselves, they give the same Wald test
    whichever alternatives set the base and the scale.
    """
    identity = torch.eye(len(sigma), dtype=sigma.dtype, device=sigma.device)
    differences = identity[a] - identity[b] * (a != b)[:, None]
    variances = (differences @ sigma * differences).sum(1)
    return (variances / 2).log(), differences[:, a] * differences[:, b] * (1 + (a != b)) / variances[:, None]
