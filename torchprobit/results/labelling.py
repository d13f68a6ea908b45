"""From the engine's estimate to a Result with names and warnings."""

from copy import deepcopy

import pandas as pd
import torch
from torch import Tensor

from torchprobit.data.problem import TableProblem
from torchprobit.errors import (
    BoundaryWarning,
    NotConvergedWarning,
    ProbitError,
    ProbitWarning,
    RidgeWarning,
    SeparationWarning,
    UnidentifiedWarning,
)
from torchprobit.inference.independence import independent_probits
from torchprobit.results.fitted import Fitted
from torchprobit.results.hypotheses import ChiSquared, wald
from torchprobit.results.result import Result
from torchprobit.training.method import Estimate

NO_MAXIMUM = (SeparationWarning, UnidentifiedWarning)
FLAGS: dict[str, tuple[type[ProbitWarning], str]] = {
    "ridge": (RidgeWarning, "The likelihood is flat or still rising along a direction that involves"),
    "boundary": (BoundaryWarning, "The covariance is nearly singular, and standard errors do not apply, because of"),
}


def label(problem: TableProblem, estimate: Estimate, seconds: float) -> Result:
    space, outcomes = estimate.space, problem.outcomes
    names = problem.parameter_names(space)
    covariance = estimate.covariance
    if covariance is None:
        covariance = estimate.parameters.sigma.new_full((len(space), len(space)), torch.nan)
    entry_errors, covariance = space.entry_errors(covariance, estimate.parameters).cpu(), covariance.cpu()
    row, column = space.entries.cpu().T
    sigma_se = covariance.new_zeros(len(outcomes), len(outcomes))
    sigma_se[row, column] = sigma_se[column, row] = entry_errors
    pairwise = 0 < len(space.entries) == len(space.leading_entries)
    from_table = problem.warnings + (problem.pair_warnings if pairwise else [])
    total = float(problem.observations.weights.sum())
    return Result(
        params=pd.Series(space.pack(estimate.parameters).cpu().numpy(), index=names),
        sigma=pd.DataFrame(estimate.parameters.sigma.cpu().numpy(), index=outcomes, columns=outcomes),
        sigma_se=pd.DataFrame(sigma_se.numpy(), index=outcomes, columns=outcomes),
        llf=estimate.loglik,
        llf_mc_se=estimate.loglik_mc_se,
        nobs=round(total) if abs(total - round(total)) < 1e-6 else total,
        converged=estimate.converged and not any(isinstance(w, NO_MAXIMUM) for w in from_table),
        iterations=estimate.iterations,
        seconds=seconds,
        se_kind=estimate.se_kind,
        mc_error=estimate.mc_error,
        terms=problem.terms,
        notes=problem.notes,
        warnings=[*from_table, *_warnings(estimate, names)],
        response=problem.coder.specification.response,
        independence=_independence(problem, estimate, covariance),
        history=estimate.history,
        _fitted=Fitted(deepcopy(problem.coder.specification), problem.table, space.to("cpu"), problem.terms),
        _covariance=pd.DataFrame(covariance.numpy(), index=names, columns=names),
    )


def _independence(problem: TableProblem, estimate: Estimate, covariance: Tensor) -> ChiSquared | None:
    """By likelihood ratio where that is valid and the independent fit is exact, and else by Wald's test."""
    space, spec = estimate.space.to("cpu"), problem.coder.specification
    (a, b), k = space.leading_entries.T, space.n_coefficients
    if not len(a) or any(problem.fixed_correlations.values()):
        return None
    if (a != b).all() and not (spec.is_choice or spec.dof or spec.sampling_weights or spec.cluster):
        _, null = independent_probits(problem.observations)
        return ChiSquared("likelihood_ratio", max(0.0, 2 * (estimate.loglik - null)), len(a))
    sigma, covariance = estimate.parameters.sigma.cpu(), covariance[k:, k:]
    if spec.is_choice:
        gaps, slopes = _unequal_differences(sigma, a, b)
        covariance = slopes @ covariance @ slopes.T
    else:
        gaps, covariance = sigma[a, b][a != b], covariance[a != b][:, a != b]
    try:
        return wald(gaps.numpy(), covariance.numpy())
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


def _warnings(estimate: Estimate, names: list[str]) -> list[ProbitWarning]:
    found = []
    for kind, involved in estimate.flags.items():
        warning, cause = FLAGS[kind]
        more = f" and {len(involved) - 10} more" if len(involved) > 10 else ""
        found.append(warning(f"{cause} {', '.join(names[index] for index in involved[:10])}{more}."))
    if not estimate.converged and not found:
        advice = "Allow more iterations or particles, or check that the data identify the model."
        found.append(NotConvergedWarning(f"The fit had not settled after {estimate.iterations} iterations. {advice}"))
    return found
