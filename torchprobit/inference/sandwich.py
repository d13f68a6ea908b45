"""Standard errors from the rows' scores: outer-product, robust and cluster."""

from collections.abc import Iterator

import torch
from torch import Tensor

from torchprobit.errors import ProbitError, unknown
from torchprobit.inference.degeneracy import invert
from torchprobit.inference.exact import exact_blocks, exact_terms, has_quadrature
from torchprobit.inference.louis import Draws, particle_scores
from torchprobit.model.objective import Objective
from torchprobit.model.parameters import Parameters
from torchprobit.model.particles import PARTICLE_DTYPE
from torchprobit.model.problem import Problem
from torchprobit.samplers import GHK
from torchprobit.samplers.base import row_blocks

KINDS = ("auto", "observed", "outer_product", "robust", "cluster")
#: With these the noise adds about a thousandth to a score's variance.
SCORE_PARTICLES = 256


def resolve_kind(kind: str, problem: Problem) -> str:
    """The kind of standard error to give, refusing one that would be wrong for the problem."""
    if kind not in KINDS:
        raise unknown("se", kind, KINDS)
    weighted = problem.sampling_weights is not None
    if kind == "auto":
        kind = "cluster" if problem.clusters is not None else "robust" if weighted else "observed"
    if kind == "cluster" and (problem.clusters is None or problem.clusters.max() == 0):
        raise ProbitError("se=cluster needs the option cluster: a column with at least two labels.")
    if weighted and kind in ("observed", "outer_product"):
        raise ProbitError(f"se={kind} is not valid with sampling weights. Use robust or cluster.")
    return kind


def score_covariance(
    kind: str, problem: Problem, objective: Objective, point: Parameters, bread: Tensor, seed: int
) -> Tensor:
    """The estimates' covariance `[d, d]` from the inverse observed information `bread`, in working coordinates."""
    observations, shards = objective.observations, objective.observations.shards

    def own(by_row: Tensor) -> Tensor:
        return by_row[shards.rows(len(by_row))].to(bread.device)

    clusters, meat = problem.clusters if kind == "cluster" else None, torch.zeros_like(bread)
    totals = bread.new_zeros(0 if clusters is None else int(clusters.max()) + 1, len(bread))
    # A count repeats a row, but a sampling weight scales its score.
    squares = observations.weights * (1 if problem.sampling_weights is None else own(problem.sampling_weights))
    clusters = None if clusters is None else own(clusters)
    for rows, scores in _scores(objective, point, torch.Generator(bread.device).manual_seed(int(seed))):
        if clusters is None:
            meat.addmm_(scores.T * squares[rows], scores)
        else:
            totals.index_add_(0, clusters[rows], scores * observations.weights[rows, None])
    if clusters is None:
        meat = shards.total(meat)
    else:
        totals = shards.total(totals)
        meat = totals.T @ totals * len(totals) / (len(totals) - 1) * objective.unit
    if kind != "outer_product":
        return bread @ meat @ bread
    if objective.prior is not None:
        meat = meat + objective.prior.derivatives(point, objective.space)[1]
    covariance, _ = invert(meat, bread.diagonal() > 0)
    if covariance is None:
        raise ProbitError("The outer product of the scores is singular: there are too few rows for se=outer_product.")
    return covariance


def _scores(objective: Objective, point: Parameters, generator: torch.Generator) -> Iterator[tuple[slice, Tensor]]:
    """Each block's rows and their scores `[n, d]`."""
    observations, space, sampler = objective.observations, objective.space, GHK()
    if has_quadrature(observations):
        for rows in exact_blocks(observations, space):
            yield rows, exact_terms(observations[rows], point, space)[1]
        return
    target = observations.target(point).to(PARTICLE_DTYPE)
    for rows in row_blocks(sampler, target, SCORE_PARTICLES):
        particles, _ = sampler(target[rows], SCORE_PARTICLES, generator)
        yield rows, particle_scores(observations[rows], point, space, Draws.of(target[rows], particles, generator))
