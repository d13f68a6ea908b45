"""The standard errors of `inference.sandwich` for a factor model.

The covariance is the sum of t t' over rows or clusters, where t is the inverse information times their score. With
thousands of parameters that is kept exactly within each outcome, and between outcomes as a random sketch.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.inference.degeneracy import invert
from torchprobit.inference.factors.evaluation import prior_terms
from torchprobit.inference.factors.layout import Layout
from torchprobit.inference.factors.scores import row_scores
from torchprobit.inference.sandwich import SCORE_PARTICLES, RowUnits, too_few_rows
from torchprobit.memory import require_memory
from torchprobit.model.problem import Problem
from torchprobit.numerics.blocks import BlockMatrix, Root, square_root
from torchprobit.numerics.seeds import seeded
from torchprobit.numerics.threads import Streams, in_order
from torchprobit.options import option
from torchprobit.samplers.factors import factor_blocks

MOST_DENSE, SKETCH = 2000, 512
SKETCHED = (
    "With this many parameters, the error of what involves several outcomes, such as a correlation, is itself "
    "uncertain by a few percent, and a Wald test should have few constraints."
)


def is_sketched(layout: Layout) -> bool:
    return layout.size > MOST_DENSE and not layout.is_shared


def score_root(kind: str, problem: Problem, layout: Layout, point: Tensor, bread: Root, seed: int) -> Root:
    """In working coordinates."""
    generator, total = seeded(seed, point.device), layout.model.observations.total
    parts = _unit_scores(RowUnits.of(kind, problem, layout.model), layout, point, generator)
    if not is_sketched(layout):
        meat = point.new_zeros(layout.size, layout.size)
        for scores in parts:
            meat.addmm_(scores.T, scores)
        return (
            _inverse(layout, point, total(meat))
            if kind == "outer_product"
            else Root(None, bread @ square_root(total(meat)))
        )
    if kind == "outer_product":
        raise ProbitError(
            f"With factors, {option('se', 'outer_product')} takes at most {MOST_DENSE:,} parameters. Use "
            f"{option('se', 'observed')}."
        )
    (p, d), sketch = point.shape, point.new_zeros(layout.size, SKETCH)
    blocks, first = point.new_zeros(p, d, d), layout.model.observations.shards.rank
    for scores in parts:
        own = (bread @ scores.T).unflatten(0, (p, d))
        signs = torch.randint(2, (len(scores),), generator=generator, device=point.device) * 2 - 1
        sketch.index_add_(
            1,
            torch.arange(first, first := first + len(scores), device=point.device) % SKETCH,
            own.flatten(0, 1) * signs,
        )
        blocks += own @ own.mT
    sketch = total(sketch).unflatten(0, (p, d))
    # Each outcome's rows of the sketch are given the least change that makes its own block exact.
    mended = _power(total(blocks), 0.5) @ _power(sketch @ sketch.mT, -0.5) @ sketch
    return Root(None, mended.flatten(0, 1))


def _power(blocks: Tensor, exponent: float) -> Tensor:
    values, vectors = torch.linalg.eigh(blocks)
    return vectors * values.pow(exponent).where(values > 1e-12 * values[:, -1:], 0.0)[:, None] @ vectors.mT


def _unit_scores(units: RowUnits, layout: Layout, point: Tensor, generator: torch.Generator) -> Iterator[Tensor]:
    """`[n, D]` at a time, for this process's share of the rows or clusters."""
    observations, streams = layout.model.observations, Streams(generator)
    blocks, shards = factor_blocks(observations, SCORE_PARTICLES), observations.shards

    def work(rows: slice) -> Tensor:
        return layout.flat(
            row_scores(*layout.rows(observations[rows], point), SCORE_PARTICLES, streams[rows]).scores
        ).double()

    found = zip(blocks, in_order(work, blocks), strict=True)
    if units.clusters is None:
        yield from (scores * units.squares[rows, None].sqrt() for rows, scores in found)
        return
    require_memory(16 * units.n_clusters * layout.size, f"The scores of {units.n_clusters:,} clusters", point.device)
    totals = point.new_zeros(units.n_clusters, layout.size)
    for rows, scores in found:
        totals.index_add_(0, units.clusters[rows], scores * observations.weights[rows, None])
    yield from (shards.total(totals)[shards.rank :: shards.size] * math.sqrt(units.cluster_factor)).split(SKETCH)


def _inverse(layout: Layout, point: Tensor, meat: Tensor) -> Root:
    spare, real = torch.linalg.qr(layout.turns(point))[0], meat.diagonal() > 0
    meat = meat + BlockMatrix.diagonal(layout.blocks(prior_terms(layout, point)[2])).dense()
    covariance, _ = invert(meat + spare @ spare.T * meat.diagonal().mean(), real)
    if covariance is None:
        raise too_few_rows()
    return Root(None, square_root(covariance))
