"""A factor model's observed information  H = B - missing,  with B block-diagonal, in a form that is quick to solve.

Whitened by B, the missing information has eigenvalues mu, the shares that are missing along its axes. Only a few are
large, those of moves that the factors can take up. With many outcomes, Nystrom's approximation keeps just those, and
what it leaves out of each outcome's own block is put back in the standard errors.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchprobit.numerics.blocks import BlockMatrix, Root, square_root

#: A share of the information, or an information in working units, that is smaller than this is none.
FLAT = 1e-6


@dataclass(frozen=True)
class Curvature:
    """Attributes:
    whitener: `[n, b, b]`, W with W'B W = I.
    axes, shares: `[D, r]` and `[r]`, whitened, the largest share first.
    spare: `[D, m]`, the whitened directions that only rotate the factors.
    rest: `[n, b, b]`, the whitened blocks of what the axes leave out; None if they are all there are.
    is_concave: whether B is positive definite as it was given.
    """

    whitener: Tensor
    axes: Tensor
    shares: Tensor
    spare: Tensor
    rest: Tensor | None
    is_concave: bool

    @classmethod
    def of(
        cls, blocks: Tensor, missing: Tensor, turns: Tensor, directions: Tensor | None, missing_blocks: Tensor
    ) -> "Curvature":
        """From B, and the missing information times the `directions` `[D, r]`."""
        values, vectors = torch.linalg.eigh(blocks)
        sizes = values.abs().clamp(min=FLAT).sqrt()[:, None]
        whitener, root = BlockMatrix.diagonal(vectors / sizes), BlockMatrix.diagonal(vectors * sizes)
        spare, rest = torch.linalg.qr(root.T @ turns)[0], None

        def whitened(columns: Tensor) -> Tensor:
            return (own := whitener.T @ columns) - spare @ (spare.T @ own)

        if directions is None:
            shares, axes = torch.linalg.eigh(whitened(whitened(missing).T))
        else:
            inner, turn = torch.linalg.eigh(directions.T @ missing)
            tall = missing @ (turn * inner.rsqrt().where(inner > FLAT * inner.max(), 0.0))
            own = (whitener.T @ tall).unflatten(0, blocks.shape[:2])
            rest, tall = whitener.values.mT @ missing_blocks @ whitener.values - own @ own.mT, whitened(tall)
            shares, turn = torch.linalg.eigh(tall.T @ tall)
            axes = tall @ (turn * shares.clamp(min=FLAT**2).rsqrt())
        return cls(whitener.values, axes.flip(1), shares.flip(0), spare, rest, bool(values.min() > 0))

    @property
    def least(self) -> float:
        """The least share of B that is left along any direction; negative if H is not positive definite."""
        return 1 - float(self.shares[0])

    def directions(self) -> Tensor:
        """`[D, r]`: the axes, for the next pass to multiply."""
        return BlockMatrix.diagonal(self.whitener) @ self.axes

    def solve(self, slopes: Tensor, damping: float) -> Tensor:
        """(|H| + damping B)^-1 times `[D, n]`. A damping of about 1 makes it a step of EM."""
        whitener = BlockMatrix.diagonal(self.whitener)
        own = whitener.T @ slopes
        own = own - self.spare @ (self.spare.T @ own)
        along = self._inverses(damping)[:, None] * (self.axes.T @ own)
        return whitener @ (own / (1 + damping) + self.axes @ along)

    def errors(self, damping: float) -> Tensor:
        """The roots `[D]` of that matrix's diagonal."""
        own = self.whitener.square().sum(2).flatten() / (1 + damping)
        return (own + self.directions().square() @ self._inverses(damping)).sqrt()

    def bend(self, step: Tensor) -> float:
        """s'H s for a step `[D]`."""
        own = torch.linalg.solve(self.whitener, step.view(*self.whitener.shape[:2], 1)).flatten()
        return float(own @ own - self.shares @ (own @ self.axes).square())

    def covariance(self) -> Root:
        """The inverse of H, if that is positive definite, with any variance along the spare directions."""
        if self.rest is None:
            return Root(None, self.directions() * (1 - self.shares).rsqrt())
        kept = torch.ones_like(self.rest[:, 0]).diag_embed() - self.rest
        blocks = BlockMatrix.diagonal(self.whitener @ square_root(kept.inverse()))
        return Root(blocks, self.directions() * (self.shares.clamp(min=0) / (1 - self.shares)).sqrt())

    def _inverses(self, damping: float) -> Tensor:
        return 1 / ((1 - self.shares).abs().clamp(min=FLAT) + damping) - 1 / (1 + damping)
