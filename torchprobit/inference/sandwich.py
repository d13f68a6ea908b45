"""Standard errors from the rows' scores s_j `[D]`: outer-product, robust and cluster.

    covariance = B M B,    M = sum over rows, or over clusters' totals, of s s',

where B is the inverse of the observed information (White 1982). Clusters multiply M by G / (G - 1).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchprobit.errors import ProbitError, unknown
from torchprobit.inference.degeneracy import invert
from torchprobit.inference.e_step import Wanted, e_step
from torchprobit.inference.integrators import best_integrator
from torchprobit.model.model import Model
from torchprobit.model.parameters import Parameters
from torchprobit.model.problem import Problem
from torchprobit.numerics.seeds import seeded
from torchprobit.options import option

KINDS = ("auto", "observed", "outer_product", "robust", "cluster")
#: With these the noise adds about a thousandth to a score's variance.
SCORE_PARTICLES = 256


def too_few_rows() -> ProbitError:
    return ProbitError(
        f"The outer product of the scores is singular: there are too few rows for {option('se', 'outer_product')}."
    )


def resolve_kind(kind: str, problem: Problem) -> str:
    """The kind of standard error to give, refusing one that would be wrong for the problem."""
    if kind not in KINDS:
        raise unknown("se", kind, KINDS)
    weighted = problem.sampling_weights is not None
    if kind == "auto":
        kind = "cluster" if problem.clusters is not None else "robust" if weighted else "observed"
    if kind == "cluster" and problem.n_clusters < 2:
        raise ProbitError(
            f"{option('se', 'cluster')} needs {option('data.cluster')}: a column with at least two labels."
        )
    if weighted and kind in ("observed", "outer_product"):
        raise ProbitError(
            f"{option('se', kind)} is not valid with sampling weights. Use {option('se', 'robust')} or "
            f"{option('se', 'cluster')}."
        )
    return kind


class RowUnits(NamedTuple):
    """How this process's rows count.

    Attributes:
        squares: `[N]`, what each one's outer product is multiplied by; or if there are `clusters` `[N]`, each of those
            is by the `cluster_factor`.
    """

    squares: Tensor
    clusters: Tensor | None
    n_clusters: int
    cluster_factor: float

    @classmethod
    def of(cls, kind: str, problem: Problem, model: Model) -> "RowUnits":
        weights, shards, is_share = (
            model.observations.weights,
            model.observations.shards,
            problem.observations.shards.size > 1,
        )

        def own(by_row: Tensor) -> Tensor:
            return (by_row if is_share else by_row[shards.rows(len(by_row))]).to(weights.device)

        # A count repeats a row, but a sampling weight scales its score.
        squares = weights * (1 if problem.sampling_weights is None else own(problem.sampling_weights))
        if kind != "cluster" or problem.clusters is None:
            return cls(squares, None, 0, 1.0)
        return cls(squares, own(problem.clusters), problem.n_clusters, model.unit / (1 - 1 / problem.n_clusters))


def score_covariance(kind: str, problem: Problem, model: Model, point: Parameters, bread: Tensor, seed: int) -> Tensor:
    """The estimates' covariance `[d, d]` from the inverse observed information `bread`, in working coordinates."""
    (squares, clusters, n_clusters, cluster_factor), shards = (
        RowUnits.of(kind, problem, model),
        model.observations.shards,
    )
    meat, totals = torch.zeros_like(bread), bread.new_zeros(n_clusters, len(bread))
    integrator = best_integrator(model, SCORE_PARTICLES, seeded(seed, bread.device))
    for block in e_step(model, point, integrator, Wanted(scores=True)):
        scores = block.terms.scores
        assert scores is not None
        if clusters is None:
            meat.addmm_(scores.T * squares[block.rows], scores)
        else:
            totals.index_add_(0, clusters[block.rows], scores * block.weights[:, None])
    if clusters is None:
        meat = shards.total(meat)
    else:
        totals = shards.total(totals)
        meat = totals.T @ totals * cluster_factor
    if kind != "outer_product":
        return bread @ meat @ bread
    if model.prior is not None:
        meat = meat + model.prior.derivatives(point, model.space)[1]
    covariance, _ = invert(model.space.pinned(meat, point), bread.diagonal() > 0)
    if covariance is None:
        raise too_few_rows()
    return covariance
