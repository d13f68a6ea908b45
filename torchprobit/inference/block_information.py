"""An information  H = B - missing,  with B block-diagonal, in a form that is quick to solve.

B is the complete information. It also serves as the metric, so that a step with a damping of about 1 is an EM step.
Whitened by B, the missing information has eigenvalues mu, which are the fractions of missing information along its
axes. In a factor model only a few are large: those of changes that the factors can absorb. With many outcomes,
Nystrom's approximation keeps just those. What it leaves out of each outcome's block is put back for the standard
errors.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchprobit.inference.information import Information, Spectrum
from torchprobit.numerics.blocks import BlockMatrix, Root, square_root

#: A share of the information, or an information in working units, below this counts as zero. It is near the rounding
#: error of the float32 sums.
FLAT = 1e-6
#: The damping of a fit's first step, which then goes up to ten times as far as EM's. It is also the most damping that
#: an indefinite H calls for.
FIRST_DAMPING = 0.1
#: Enough axes have been kept if the last has no more than this fraction of missing information. Steps along the others
#: are then short by at most that fraction.
LAST_SHARE = 0.3
#: An eigenvalue of the whitened H below this is ten times its usual noise, and so is taken as truly negative.
CLEARLY_NEGATIVE = -0.1
#: When H is made positive definite it keeps at least this share of B, which is about the noise in a share.
LEAST_SHARE_KEPT = 0.01
HEYWOOD_NOTE = (
    "Some outcomes have loadings of nearly the length 1. The standard errors of those loadings, and of the "
    "correlations between such outcomes, are rough."
)


class _Axes(NamedTuple):
    """The eigendecomposition of the whitened missing information.

    Attributes:
        whitener: W with W'B W = I.
        axes, shares: `[D, r]` and `[r]`, the eigenvectors and eigenvalues, largest first.
        rotations: `[D, m]`, the directions that change nothing.
        rest: `[n, b, b]`, the whitened blocks of what the axes leave out; None if the axes span everything.
        is_concave: whether B is positive definite as it was given.
    """

    whitener: BlockMatrix
    axes: Tensor
    shares: Tensor
    rotations: Tensor
    rest: Tensor | None
    is_concave: bool


@dataclass(frozen=True, kw_only=True)
class BlockInformation(Information):
    """The information of a factor model.

    Attributes:
        missing: `[D, r]`, the missing information, multiplied by the `directions` `[D, r]` if there are any.
        missing_blocks: `[n, b, b]`, its diagonal blocks, if there are directions.
        rotations: `[D, m]`, the directions that only rotate the factors.
        completeness: the share of the score's variance, the costly part of the missing information, that it includes.
        has_most_particles: whether it was drawn with the most particles allowed.
        has_heywood_cases: whether some outcome has a uniqueness near zero.
        is_made_definite: whether its inverse takes the absolute value of each eigenvalue.
    """

    missing: Tensor
    directions: Tensor | None
    missing_blocks: Tensor
    rotations: Tensor
    completeness: float
    has_most_particles: bool
    has_heywood_cases: bool = False
    is_made_definite: bool = False

    reach = 0.5

    @cached_property
    def _axes(self) -> _Axes:
        values, vectors = torch.linalg.eigh(self.blocks)
        sizes = values.abs().clamp(min=FLAT).sqrt()[:, None]
        whitener = BlockMatrix.diagonal(vectors / sizes)
        root = BlockMatrix.diagonal(vectors * sizes)
        rotations = torch.linalg.qr(root.T @ self.rotations)[0]
        rest = None

        def whitened(columns: Tensor) -> Tensor:
            white = whitener.T @ columns
            return white - rotations @ (rotations.T @ white)

        if self.directions is None:  # The rotations are shifted to the front of the spectrum, and dropped.
            shares, axes = torch.linalg.eigh(whitened(whitened(self.missing).T) - 1e4 * rotations @ rotations.T)
            shares, axes = shares[rotations.shape[1] :], axes[:, rotations.shape[1] :]
        else:
            inner, turn = torch.linalg.eigh(self.directions.T @ self.missing)
            tall = self.missing @ (turn * inner.rsqrt().where(inner > FLAT * inner.max(), 0.0))
            by_block = (whitener.T @ tall).unflatten(0, self.blocks.shape[:2])
            rest = whitener.values.mT @ self.missing_blocks @ whitener.values - by_block @ by_block.mT
            tall = whitened(tall)
            shares, turn = torch.linalg.eigh(tall.T @ tall)
            axes = tall @ (turn * shares.clamp(min=FLAT**2).rsqrt())
        return _Axes(
            whitener, whitener @ axes.flip(1), shares.flip(0), whitener @ rotations, rest, bool(values.min() > 0)
        )

    @property
    def least(self) -> float:
        """The least share of B that is left along any direction; negative if H is not positive definite."""
        return 1 - float(self._axes.shares[0])

    @property
    def axes(self) -> Tensor:
        """The axes `[D, r]`, which the next pass takes as its directions."""
        return self._axes.axes

    @property
    def has_enough_axes(self) -> bool:
        return self.directions is None or bool(self._axes.shares[-1] <= LAST_SHARE)

    def spectrum(self, whitener: Callable[[], Tensor] | None = None) -> Spectrum:
        """The spectrum of |H|, whose steps go uphill even where H is indefinite."""
        whitening, axes, shares, rotations, rest, _ = self._axes
        curvatures = (1 - shares).abs().clamp(min=FLAT)
        least_damping = min(max(0.0, -self.least), FIRST_DAMPING)
        if rest is None:
            return Spectrum(axes, curvatures, None, least_damping)
        curvatures = torch.cat([curvatures, curvatures.new_full(rotations.shape[1:], FLAT**-2)])
        return Spectrum(torch.cat([axes, rotations], dim=1), curvatures, whitening, least_damping)

    def first_radius(self, score: Tensor) -> float:
        return replace(self.spectrum(), least_damping=FIRST_DAMPING).damping_for(score, math.inf).length

    def invert(self, free: Tensor | None) -> tuple[Root | None, Tensor]:
        """Coordinates can be held only by `holding`, not by `free`. The variance along the rotations is arbitrary."""
        assert free is None
        whitener, axes, shares, _, rest, is_concave = self._axes
        if self.is_made_definite:
            shares = shares.where(shares < 1 - LEAST_SHARE_KEPT, 1 - (1 - shares).abs().clamp(LEAST_SHARE_KEPT, 1))
        elif not is_concave or self.least <= FLAT:
            return None, axes[:, :1]
        if rest is None:
            return Root(None, axes * (1 - shares).rsqrt()), axes[:, :0]
        blocks = whitener.times_blocks(square_root((torch.ones_like(rest[:, 0]).diag_embed() - rest).inverse()))
        return Root(blocks, axes * (shares.clamp(min=0) / (1 - shares)).sqrt()), axes[:, :0]

    def made_definite(self, rough: Information | None) -> Self:
        return replace(self, is_made_definite=True)

    @property
    def caveat(self) -> str | None:
        return HEYWOOD_NOTE if self.has_heywood_cases else None

    @property
    def is_overstated(self) -> bool:
        return self.completeness < 1

    @property
    def is_provisional(self) -> bool:
        is_settled = self.least > 0 or self.has_most_particles or self.least < CLEARLY_NEGATIVE
        return self.is_overstated or not (self.suits_errors and self.has_enough_axes and is_settled)

    @property
    def can_be_kept(self) -> bool:
        return self.least > 0
