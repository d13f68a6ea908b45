"""Standard errors from the rows' scores: outer-product, robust and cluster."""

import torch
from torch import Tensor

from torchprobit.errors import ProbitError, unknown
from torchprobit.inference.degeneracy import invert
from torchprobit.inference.information import row_scores
from torchprobit.model.parameters import Parameters, ParameterSpace
from torchprobit.model.particles import PARTICLE_DTYPE
from torchprobit.model.problem import Problem
from torchprobit.model.shards import ALONE, Shards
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
    kind: str,
    problem: Problem,
    parameters: Parameters,
    space: ParameterSpace,
    bread: Tensor | None,
    seed: int,
    shards: Shards = ALONE,
) -> Tensor | None:
    """The estimates' covariance `[D, D]`, given the inverse information `bread`; None where it does not exist."""
    if bread is None:
        return None
    observations, sampler = problem.observations.to(bread.device), GHK()
    generator = torch.Generator(bread.device).manual_seed(int(seed))
    clusters = problem.clusters.to(bread.device) if kind == "cluster" and problem.clusters is not None else None
    # A count repeats a row, but a sampling weight scales its score.
    squares = observations.weights * (1 if problem.sampling_weights is None else problem.sampling_weights.to(bread))
    meat = torch.zeros_like(bread)
    totals = bread.new_zeros(0 if clusters is None else int(clusters.max()) + 1, len(bread))
    target = observations.target(parameters).to(PARTICLE_DTYPE)
    for rows in row_blocks(sampler, target, SCORE_PARTICLES)[shards.rank :: shards.size]:
        block, (particles, _) = observations[rows], sampler(target[rows], SCORE_PARTICLES, generator)
        scores = row_scores(block, parameters, space, *block.row_moments(parameters, particles))
        if clusters is None:
            meat.addmm_(scores.T * squares[rows], scores)
        else:
            totals.index_add_(0, clusters[rows], scores * block.weights[:, None])
    if clusters is None:
        meat = shards.total(meat)
    else:
        totals = shards.total(totals)
        meat = totals.T @ totals * len(totals) / (len(totals) - 1)
    if kind != "outer_product":
        return bread @ meat @ bread
    covariance, _ = invert(meat)
    if covariance is None:
        raise ProbitError("The outer product of the scores is singular: there are too few rows for se=outer_product.")
    return covariance
