"""The E step: the one loop over blocks of rows, for every method and for inference.

An Integrator takes expectations over a block's boxes. All that it returns adds up over blocks, so only a block's
particles exist at once. To measure the noise, every so many rows one is drawn twice, in the same batch.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchprobit.model import Moments, Parameters
from torchprobit.model.model import Model
from torchprobit.numerics.threads import in_order
from torchprobit.samplers.base import Diagnostics

#: About how many rows are drawn a second time.
REPEATED_ROWS = 256


@dataclass(frozen=True, kw_only=True)
class Wanted:
    """Attributes: `information`, from how many of each row's particles the observed one is; 0 for none."""

    scores: bool = False
    information: int = 0
    moments: bool = False
    noise: bool = False


@dataclass(frozen=True, kw_only=True)
class Terms:
    """What a block of n rows contributes. What was not wanted may be None.

    Attributes:
        log_prob: `[n]`, NaN if the sampler gives none; `log_prob_error` `[n]` is the integrator's own, if it has one.
        scores: `[n, D]`.
        outer_product: `[D, D]`, the scores' weighted sum of them, which `e_step` fills in.
        halves: `[2, D, D]`, the observed information from each half of the particles.
    """

    log_prob: Tensor
    log_prob_error: Tensor | None = None
    scores: Tensor | None = None
    outer_product: Tensor | None = None
    halves: Tensor | None = None
    moments: Moments | None = None
    diagnostics: Diagnostics = field(default_factory=Diagnostics)


@dataclass(frozen=True)
class Block:
    """Attributes: `repeated` `[r]`, its rows that were drawn twice, and `gaps`, their first draw less the second."""

    rows: slice
    weights: Tensor
    terms: Terms
    repeated: Tensor
    gaps: Terms


class Integrator(ABC):
    is_exact = False

    @abstractmethod
    def blocks(self, model: Model, wanted: Wanted) -> list[slice]:
        """Of the model's rows."""

    @abstractmethod
    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        """For a batch that has these `rows` of the model, and then the repeated ones, which weigh nothing."""


def e_step(model: Model, point: Parameters, integrator: Integrator, wanted: Wanted) -> Iterator[Block]:
    observations = model.observations
    stride = max(1, observations.total_rows() // REPEATED_ROWS) if wanted.noise and not integrator.is_exact else 0

    def work(rows: slice) -> Block:
        batch, weights = observations[rows], observations.weights[rows]
        own = torch.arange(n := len(weights), device=weights.device)
        if len(repeated := own[-rows.start % stride :: stride] if stride else own[:0]):
            batch = replace(batch[torch.cat([own, repeated])], weights=torch.cat([weights, weights[repeated] * 0]))
        found = integrator(model.on(batch), point, wanted, slice(rows.start, rows.start + n))
        scores, errors = found.scores, found.log_prob_error
        gaps = Terms(
            log_prob=found.log_prob[repeated] - found.log_prob[n:],
            scores=None if scores is None else scores[repeated] - scores[n:],
        )
        terms = replace(
            found,
            log_prob=found.log_prob[:n],
            log_prob_error=None if errors is None else errors[:n],
            scores=None if scores is None else scores[:n],
            outer_product=None if scores is None else (scores[:n].T * weights) @ scores[:n],
        )
        return Block(rows, weights, terms, repeated, gaps)

    return in_order(work, integrator.blocks(model, wanted))


def moments_of(model: Model, point: Parameters, integrator: Integrator) -> tuple[Moments, Diagnostics]:
    """What an M step needs, and how the draws went."""
    parts = [block.terms for block in e_step(model, point, integrator, Wanted(moments=True))]
    moments = Moments.join([part.moments for part in parts if part.moments is not None])
    return moments, Diagnostics.join([part.diagnostics for part in parts])
