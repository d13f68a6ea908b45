"""Simulated responses, and the latent values given the observed ones."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.inference.exact import exact_log_prob, is_linear
from torchprobit.model import Observations, Parameters, Target
from torchprobit.model.conditioning import Conditional, alike_rows, has_points
from torchprobit.model.structures import MOST_DENSE, LowRank
from torchprobit.numerics.modes import default_modes
from torchprobit.prediction.groups import by_member
from torchprobit.prediction.random_effects import new_effects
from torchprobit.prediction.regression import regressed_on_latent
from torchprobit.prediction.rows import Rows
from torchprobit.samplers.factors import Cells, factor_blocks, weighted_factors
from torchprobit.samplers.ghk.exact import draw_exact
from torchprobit.samplers.independent import draw_untruncated
from torchprobit.truncated.moments import truncated_moments

#: A guard: the most proposals that rejection sampling makes for each exact draw before it gives an error.
MAX_PROPOSALS = 10_000


@default_modes()
def simulate(rows: Rows, parameters: Parameters, n_draws: int, generator: torch.Generator) -> np.ndarray:
    """New responses as codes `[draws, N, q]`, with NaN for an absent occasion."""
    q = len(rows.coding.responses)

    def draw(nothing: Observations, _: Tensor) -> Tensor:
        # The boxes of a choice are in contrasts of the utilities, so their covariance is not that of the latent vector.
        law = nothing.target(parameters)
        law = law._with(mean=law.mean * 0, covariance=parameters._structure(nothing._batch))
        return draw_untruncated(law, n_draws, generator)

    if rows.coding.random is None:
        noise = by_member(draw, rows.in_groups(np.full(q, np.nan)))
    else:  # Level by level, which needs no matrix of a group's size.
        nothing = rows.observations(np.full(q, np.nan))
        noise = by_member(draw, replace(nothing, _effects=None)) + new_effects(
            rows, nothing, parameters, n_draws, generator
        )
    return _responses(rows, parameters, noise.permute(2, 0, 1), np.full(q, np.nan))


@default_modes()
def impute(rows: Rows, parameters: Parameters, generator: torch.Generator) -> np.ndarray:
    """Codes `[N, q]`: those in the table, and a draw of each missing one given the others. An interval gets a value
    inside it.

    A response that lacks a covariate is not conditioned on. If the covariate it lacks is itself a missing outcome, the
    row is left as it is.
    """
    known = rows.observed_codes()
    is_seen = ~np.isnan(known)
    has_cause_missing = np.zeros(len(rows), dtype=bool)
    for i in range(known.shape[1]) if rows.unread else ():
        has_cause_missing |= is_seen[:, i] & ~is_seen[:, rows.causes([i])].all(1)
    telling = np.where(rows.present_with(known) & ~has_cause_missing[:, None], known, np.nan)

    def noise(observations: Observations, _: Tensor) -> Tensor:
        target = observations.target(parameters)
        return _drawn(target, 1, generator) - target.mean[..., None]

    kept = known.copy()
    for measure, places, _ in rows.coding.measured_kinds(rows.table, rows.layout):
        if not measure.has_one_column:
            kept[:, places] = np.where(np.isnan(telling), known, np.nan)[:, places]
    drawn = _responses(rows, parameters, by_member(noise, rows.in_groups(telling)).permute(2, 0, 1), kept)[0]
    return np.where(np.isnan(drawn) | has_cause_missing[:, None], known, drawn)


def _responses(rows: Rows, parameters: Parameters, noise: Tensor, known: np.ndarray) -> np.ndarray:
    """Codes `[draws, N, q]` made from standardised residuals `[draws, N, p]`. The `known` codes `[..., q]` are kept
    unless they are NaN.
    """
    q = len(rows.coding.responses)
    scales = rows.observations(np.full(known.shape[-1], np.nan))._scale_of_each(parameters)
    causes = rows.causes(range(q))
    codes = np.broadcast_to(np.where(rows.coding.is_measured, known, np.nan_to_num(known)), (len(noise), len(rows), q))

    means = partial(rows.means, parameters)
    # Where one outcome is a covariate of the next, each round settles one more link of the chain.
    for _ in range(len(causes) + 1):
        latent = (noise * scales).numpy()
        if rows.coding.is_measured[causes].any():
            latent += np.stack([*map(means, codes)])
        else:
            for values in np.unique(codes[..., causes].reshape(-1, len(causes)), axis=0) if causes else [np.zeros(0)]:
                alike = (codes[..., causes] == values).all(2)
                latent += alike[..., None] * means(codes[alike][0])
        codes = rows.coding.codes_of(latent, parameters.cuts().numpy(), rows.layout)
        for places, kind in rows.measured_kinds():
            codes[..., places] = kind.values(latent[..., places])
        codes = np.where(np.isnan(known), codes, known)
    return np.where(rows.present_with(codes), codes, np.nan)


@default_modes()
def latent_means(rows: Rows, parameters: Parameters, n_particles: int, generator: torch.Generator) -> np.ndarray:
    """E[z] `[N, p]` given the responses."""

    def means(observations: Observations, _: Tensor) -> Tensor:
        if not is_linear(target := observations.target(parameters)):
            return _given_points(
                target, 1, lambda left: truncated_moments(left, 1, n_particles, generator)[0][..., None]
            )
        # With z = mean + R e, the mean of e given the box is the slope of its log probability by a shift of e.
        with torch.enable_grad():
            shift = torch.zeros_like(target.mean[..., None], requires_grad=True)
            structure = target.structure
            log_prob = exact_log_prob(target._with(mean=target.mean + structure.correlated(shift)[..., 0]))
            return target.mean[..., None] + structure.correlated(torch.autograd.grad(log_prob.sum(), shift)[0])

    return _as_latent(rows, parameters, by_member(means, rows.in_groups(rows.observed_codes())))[0]


@default_modes()
def factor_scores(
    rows: Rows, parameters: Parameters, correlations: Tensor, n_particles: int, generator: torch.Generator
) -> np.ndarray:
    """The factors' means and standard deviations `[2, N, Q]` given the responses.

    The structure's factors are independent. They are multiplied by the Cholesky root of `correlations`
    `[levels, Q, Q]`.
    """
    observations = rows.observations(rows.observed_codes())
    roots = torch.linalg.cholesky(correlations)
    moments = []
    if not (target := observations.target(parameters)).is_normal:
        raise ProbitError("Factor scores need a normal latent vector.")
    if has_points(target) or observations._levels is not None:
        assert isinstance(target.structure, LowRank)
        across = (roots if observations._levels is None else roots[observations._levels]) @ target.structure.loadings.mT
        moments = [regressed_on_latent(target, across, torch.ones_like(roots[0, 0]), n_particles, generator)]
    for block in () if moments else factor_blocks(target, n_particles):
        factors, log_weights = weighted_factors(Cells.of(target[block]), n_particles, generator)
        factors = roots.to(factors) @ factors
        weights = log_weights.softmax(1)[..., None]
        mean = factors @ weights
        moments.append(torch.stack([mean, ((factors - mean).square() @ weights).sqrt()])[..., 0].double())
    return np.where(rows.is_estimable()[:, None], torch.cat(moments, dim=1).numpy(), np.nan)


def latent_draws(rows: Rows, parameters: Parameters, n_draws: int, generator: torch.Generator) -> np.ndarray:
    """Exact draws of z `[draws, N, p]` given the responses."""

    def draws(observations: Observations, _: Tensor) -> Tensor:
        return _drawn(observations.target(parameters), n_draws, generator)

    return _as_latent(rows, parameters, by_member(draws, rows.in_groups(rows.observed_codes())))


def _drawn(target: Target, n_draws: int, generator: torch.Generator) -> Tensor:
    if target.loadings is None and (p := target.mean.shape[1]) > MOST_DENSE:
        raise ProbitError(
            f"latent_draws and impute take groups of at most {MOST_DENSE}, not {p:,}. latent_means takes any."
        )
    return _given_points(target, n_draws, lambda left: draw_exact(left, n_draws, generator, MAX_PROPOSALS))


def _given_points(target: Target, count: int, values_of: Callable[[Target], Tensor]) -> Tensor:
    """Latent values `[N, p, count]` for a target in which some coordinates are observed exactly. `values_of` supplies
    the others.
    """
    if not has_points(target):
        return values_of(target)
    found = target.upper[..., None].repeat(1, 1, count)
    for rows in alike_rows(target, keeps_open=True):
        if (given := Conditional.of(target[rows], keeps_open=True)).left.numel():
            found[rows] = given.filled(target[rows], values_of(given.target))
    return found


def _as_latent(rows: Rows, parameters: Parameters, points: Tensor) -> np.ndarray:
    """From `[N, p, M]` in the boxes' coordinates to `[M, N, p]` in the user's, with NaN where a row is absent."""
    codes = rows.observed_codes()
    observations = rows.observations(codes)
    design, offsets = rows.design(codes)
    if observations.scales is not None:
        points = design.means(parameters.beta)[..., None] + observations._scale_of_each(parameters)[..., None] * points
    values = (observations.response.contrasted(points) + offsets[..., None]).permute(2, 0, 1).numpy()
    return np.where(rows.coding.has_latent(rows.present & rows.is_estimable()[:, None], rows.layout), values, np.nan)
