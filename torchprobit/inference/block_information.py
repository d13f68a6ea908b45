"""An information  H = B - missing,  with B block-diagonal, in a form that is quick to solve.

B is the complete information, and serves as the metric: a step with a damping of about 1 is one of EM. Whitened by B,
the missing information has eigenvalues mu, the shares that are missing along its axes. In a factor model only a few are
large, those of moves that the factors can take up. With many outcomes, Nystrom's approximation keeps just those, and
what it leaves out of each outcome's own block is put back in the standard errors.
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

#: A share of the information, or an information in working units, that is smaller than this is none.
FLAT = 1e-6
#: That of a fit's first step, and the most that an indefinite H calls for.
FIRST_DAMPING = 0.1
#: The axes are enough if the last of them has no more than this share missing.
LAST_SHARE = 0.3
#: Noise does not explain an eigenvalue of the whitened H that is below this.
CLEARLY_NEGATIVE = -0.1
#: The least share of B that a mended H keeps. It is about the noise in a share.
LEAST_MENDED = 0.01
WALLS = (
    "Some outcomes have loadings of nearly the length 1. The standard errors of those loadings, and of the "
    "correlations between such outcomes, are rough."
)


class _Axes(NamedTuple):
    """Attributes:
    whitener: W with W'B W = I.
    axes, shares: `[D, r]` and `[r]`, the largest share first; `spare` `[D, m]`, those that change nothing.
    rest: `[n, b, b]`, the whitened blocks of what the axes leave out; None if they are all there are.
    is_concave: whether B is positive definite as it was given.
    """

    whitener: BlockMatrix
    axes: Tensor
    shares: Tensor
    spare: Tensor
    rest: Tensor | None
    is_concave: bool


@dataclass(frozen=True, kw_only=True)
class BlockInformation(Information):
    """Attributes:
    missing: `[D, r]`, times the `directions` `[D, r]` if there are any, and then with its own `missing_blocks`.
    spare: `[D, m]`, directions that change nothing, such as those that only rotate factors.
    completeness: the share that it has of the costly part of the missing information.
    has_most_particles: whether it was drawn as well as it can be.
    has_walls: whether some outcome cuts the factors off sharply.
    is_mended: whether its inverse takes each eigenvalue by its size.
    """

    missing: Tensor
    directions: Tensor | None
    missing_blocks: Tensor
    spare: Tensor
    completeness: float
    has_most_particles: bool
    has_walls: bool = False
    is_mended: bool = False

    reach = 0.5

    @cached_property
    def _axes(self) -> _Axes:
        values, vectors = torch.linalg.eigh(self.blocks)
        sizes = values.abs().clamp(min=FLAT).sqrt()[:, None]
        whitener, root = BlockMatrix.diagonal(vectors / sizes), BlockMatrix.diagonal(vectors * sizes)
        spare, rest = torch.linalg.qr(root.T @ self.spare)[0], None

        def whitened(columns: Tensor) -> Tensor:
            return (own := whitener.T @ columns) - spare @ (spare.T @ own)

        if self.directions is None:  # The spare directions are sent to the front, and dropped.
            shares, axes = torch.linalg.eigh(whitened(whitened(self.missing).T) - 1e4 * spare @ spare.T)
            shares, axes = shares[spare.shape[1] :], axes[:, spare.shape[1] :]
        else:
            inner, turn = torch.linalg.eigh(self.directions.T @ self.missing)
            tall = self.missing @ (turn * inner.rsqrt().where(inner > FLAT * inner.max(), 0.0))
            own = (whitener.T @ tall).unflatten(0, self.blocks.shape[:2])
            rest, tall = whitener.values.mT @ self.missing_blocks @ whitener.values - own @ own.mT, whitened(tall)
            shares, turn = torch.linalg.eigh(tall.T @ tall)
            axes = tall @ (turn * shares.clamp(min=FLAT**2).rsqrt())
        return _Axes(whitener, whitener @ axes.flip(1), shares.flip(0), whitener @ spare, rest, bool(values.min() > 0))

    @property
    def least(self) -> float:
        """The least share of B that is left along any direction; negative if H is not positive definite."""
        return 1 - float(self._axes.shares[0])

    @property
    def axes(self) -> Tensor:
        """`[D, r]`, for the next pass to multiply."""
        return self._axes.axes

    @property
    def has_enough_axes(self) -> bool:
        return self.directions is None or bool(self._axes.shares[-1] <= LAST_SHARE)

    def spectrum(self, whitener: Callable[[], Tensor] | None = None) -> Spectrum:
        """Of |H|, which goes uphill even where H is indefinite."""
        own, axes, shares, spare, rest, _ = self._axes
        curvatures, least_damping = (1 - shares).abs().clamp(min=FLAT), min(max(0.0, -self.least), FIRST_DAMPING)
        if rest is None:
            return Spectrum(axes, curvatures, None, least_damping)
        curvatures = torch.cat([curvatures, curvatures.new_full(spare.shape[1:], FLAT**-2)])
        return Spectrum(torch.cat([axes, spare], dim=1), curvatures, own, least_damping)

    def first_radius(self, score: Tensor) -> float:
        return replace(self.spectrum(), least_damping=FIRST_DAMPING).damping_for(score, math.inf).length

    def invert(self, free: Tensor | None) -> tuple[Root | None, Tensor]:
        """It holds only what it was made `holding`. The inverse may have any variance along the spare directions."""
        assert free is None
        whitener, axes, shares, _, rest, is_concave = self._axes
        if self.is_mended:
            shares = shares.where(shares < 1 - LEAST_MENDED, 1 - (1 - shares).abs().clamp(LEAST_MENDED, 1))
        elif not is_concave or self.least <= FLAT:
            return None, axes[:, :1]
        if rest is None:
            return Root(None, axes * (1 - shares).rsqrt()), axes[:, :0]
        blocks = whitener.times_blocks(square_root((torch.ones_like(rest[:, 0]).diag_embed() - rest).inverse()))
        return Root(blocks, axes * (shares.clamp(min=0) / (1 - shares)).sqrt()), axes[:, :0]

    def mended(self, rough: Information | None) -> Self:
        return replace(self, is_mended=True)

    @property
    def caveat(self) -> str | None:
        return WALLS if self.has_walls else None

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
