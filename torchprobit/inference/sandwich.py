"""Standard errors from the rows' scores s_j `[D]`: outer-product, robust and cluster.

    covariance = B M B,    M = sum over rows, or over clusters' totals, of s s',

where B is the inverse of the observed information (White 1982). Clusters multiply M by G / (G - 1). With thousands of
parameters in blocks, the covariance is kept exactly within each block, and between blocks as a random sketch.
"""

import math
from collections.abc import Iterable, Iterator

import torch
from torch import Tensor

from torchprobit.errors import ProbitError, unknown
from torchprobit.inference.coordinates import Coordinates
from torchprobit.inference.e_step import Block, Integrator, Wanted, e_step
from torchprobit.inference.information import DenseInformation
from torchprobit.memory import require_memory
from torchprobit.model.model import Model
from torchprobit.model.parameters import Parameters
from torchprobit.model.problem import Problem
from torchprobit.numerics.blocks import BlockMatrix, Root, square_root
from torchprobit.numerics.seeds import seeded
from torchprobit.options import option

KINDS = ("auto", "observed", "outer_product", "robust", "cluster")
#: With this many particles, noise adds about a thousandth to a score's variance.
SCORE_PARTICLES = 256
#: A factor model with more parameters than this gets a sketch, since the full matrix costs their cube.
MOST_DENSE = 2000
#: The sketch's columns. Its variances are then out by about sqrt(2 / 512), or 6%.
SKETCH = 512
SKETCHED = (
    "With this many parameters, the error of what involves several outcomes, such as a correlation, is itself "
    "uncertain by a few percent, and a Wald test should have few constraints."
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
    rows = problem.observations
    if kind == "robust" and rows._effects is not None and rows.groups is not None and not rows.groups.any():
        raise ProbitError(
            "The random effects link all the rows into one block, so there are no robust standard errors, and no "
            "sampling weights."
        )
    if weighted and kind in ("observed", "outer_product"):
        raise ProbitError(
            f"{option('se', kind)} is not valid with sampling weights. Use {option('se', 'robust')} or "
            f"{option('se', 'cluster')}."
        )
    return kind


def score_root(
    kind: str, problem: Problem, model: Model, point: Parameters, integrator: Integrator, bread: Root, seed: int
) -> Root:
    """The estimates' covariance from the inverse observed information `bread`, in the integrator's coordinates."""
    coordinates = integrator.coordinates(model)
    total = model.observations.total
    parts = _unit_scores(kind, problem, model, e_step(model, point, integrator, Wanted(scores=True)), coordinates.size)
    if is_sketched(coordinates):
        if kind == "outer_product":
            raise ProbitError(
                f"With factors, {option('se', 'outer_product')} takes at most {MOST_DENSE:,} parameters. Use "
                f"{option('se', 'observed')}."
            )
        return _sketched(coordinates, parts, bread, seeded(seed + 1, bread.columns.device))
    meat = bread.columns.new_zeros(coordinates.size, coordinates.size)
    for scores in parts:
        meat.addmm_(scores.T, scores)
    if kind != "outer_product":
        return Root(None, bread @ square_root(total(meat)))
    meat = total(meat)
    if model.prior is not None:
        meat = meat + BlockMatrix.diagonal(coordinates.prior_terms(point)[1]).dense()
    free = (bread.variances() > 0) & (meat.diagonal() > 0)
    if (root := DenseInformation(blocks=coordinates.with_invariance_fixed(meat, point)[None]).invert(free)[0]) is None:
        raise ProbitError(
            f"The outer product of the scores is singular: there are too few rows for {option('se', 'outer_product')}."
        )
    return root


def is_sketched(coordinates: Coordinates) -> bool:
    return coordinates.n_blocks > 1 and coordinates.size > MOST_DENSE


def _unit_scores(kind: str, problem: Problem, model: Model, blocks: Iterable[Block], size: int) -> Iterator[Tensor]:
    """Yield the weighted scores `[n, D]` of this process's groups or clusters, whose outer products add up to M."""
    shards, like = model.observations.shards, model.observations.weights

    def of_groups(by_group: Tensor, block: Block) -> Tensor:
        is_share = problem.observations.shards.size > 1
        return (by_group if is_share else by_group[shards.rows(len(by_group))]).to(like.device)[block.groups]

    if kind != "cluster" or problem.clusters is None:
        for block in blocks:  # A count repeats a group, but a sampling weight scales its score.
            scales = 1 if problem.sampling_weights is None else of_groups(problem.sampling_weights, block)
            yield block.scores * (block.weights * scales).sqrt()[:, None]
        return
    require_memory(16 * problem.n_clusters * size, f"The scores of {problem.n_clusters:,} clusters", like.device)
    totals = like.new_zeros(problem.n_clusters, size)
    for block in blocks:
        totals.index_add_(0, of_groups(problem.clusters, block), block.scores * block.weights[:, None])
    factor = math.sqrt(model.unit / (1 - 1 / problem.n_clusters))
    yield from (shards.total(totals)[shards.rank :: shards.size] * factor).split(SKETCH)


def _sketched(coordinates: Coordinates, parts: Iterable[Tensor], bread: Root, generator: torch.Generator) -> Root:
    observations, like = coordinates.model.observations, bread.columns
    n, b = coordinates.n_blocks, coordinates.size // coordinates.n_blocks
    sketch = like.new_zeros(n * b, SKETCH)
    blocks = like.new_zeros(n, b, b)
    first = observations.shards.rank
    for scores in parts:
        steps = bread @ scores.T
        signs = torch.randint(2, (len(scores),), generator=generator, device=like.device) * 2 - 1
        places = torch.arange(first, first := first + len(scores), device=like.device)
        sketch.index_add_(1, places % SKETCH, steps * signs)
        blocks += steps.view(n, b, -1) @ steps.view(n, b, -1).mT
    sketch = observations.total(sketch).view(n, b, -1)
    # Each block's rows of the sketch are given the least change that makes its own covariance exact.
    corrected = _power(observations.total(blocks), 0.5) @ _power(sketch @ sketch.mT, -0.5) @ sketch
    return Root(None, corrected.flatten(0, 1))


def _power(blocks: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(blocks)
    return vectors * values.pow(exponent).where(values > 1e-12 * values[:, -1:], 0.0)[:, None] @ vectors.mT
