"""How the factors move with the parameters, which takes the noise out of scores and information.

The likelihood is the same integral if f is moved by any T(f) as the parameters are. With psi the slope by f of the log
integrand, and s the complete score, the score is then the mean of

    t = s + T'psi + div T.

T is chosen to leave the stiff cells' u where they were:  T = P^-1 sum of h c du,  with P = I + sum of h c c'. That is
what many outcomes need, which pin f down together, and what one needs whose loadings are near 1, which is a wall. For a
wall only du on it matters, so du is taken after f has been drawn toward each edge by  b u,  where b = V c / (1 + c'V c)
for f's covariance V. T is then affine in f. Shapes are those of `layout`, and phi is (1, f).
"""

from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import pad

from torchprobit.samplers.factors import Approximation, Cells


@dataclass(frozen=True)
class Transport:
    """Attributes:
    moves, stiffness: a, and h `[n, p, E]`.
    pulls, drawn: P^-1 c and b, each `[n, p, Q]`.
    """

    cells: Cells
    moves: Tensor
    stiffness: Tensor
    pulls: Tensor
    drawn: Tensor

    @classmethod
    def of(cls, cells: Cells, moves: Tensor, normal: Approximation) -> "Transport":
        pulls = cells.slopes @ cells.precision(normal.stiffness.sum(2)).inverse().to(moves)
        leaning = cells.slopes @ (normal.root @ normal.root.mT)
        drawn = leaning / (1 + (leaning * cells.slopes).sum(2, keepdim=True))
        return cls(cells, moves, normal.stiffness, pulls, drawn)

    def __getitem__(self, rows: slice) -> "Transport":
        return Transport(self.cells[rows], self.moves[rows], self.stiffness[rows], self.pulls[rows], self.drawn[rows])

    def mean_scores(self, sums: Tensor, squares: Tensor) -> Tensor:
        """From the means of g phi `[..., n, p, E, 1 + Q]` and f phi' `[..., n, Q, 1 + Q]`, t's `[..., n, p, d]`."""
        slopes, edges, q = self.cells.slopes, self.cells.edges, self.pulls.shape[2]
        residuals = pad(slopes.new_ones(q).diag(), (1, 0)) - squares - slopes.T @ sums.sum(-2)
        moved = (self.pulls @ residuals)[..., None, :] * self.stiffness[..., None]
        with_u = (moved[..., 0] * edges).sum(-1, keepdim=True) - (moved[..., 1:].sum(-2) * slopes).sum(-1, keepdim=True)
        sums = sums + moved
        scores = (sums[..., :1] * self.moves).sum(-2)
        scores[..., -q:] -= sums[..., 1:].sum(-2) + self.drawn * with_u
        return scores

    def by_parameters(self, at: Tensor, steep: Tensor) -> tuple[Tensor, Tensor]:
        """T's constants `[n, Q, p, d]`, and its slopes `[n, Q, Q, s, d]` by f for the `steep` outcomes `[s]`.

        For the others T is held at its value `at` some f `[n, Q]`.
        """
        slopes, q, h = self.cells.slopes, self.pulls.shape[2], self.stiffness
        level, whole = (h[..., None] * self.moves).sum(2), h.sum(2, keepdim=True)
        level[..., -q:] -= self.drawn * (h * self.cells.edges).sum(2, keepdim=True)
        level[..., -q:] += (whole * (self.drawn * (at @ slopes.T)[..., None] - at[:, None])).index_fill_(1, steep, 0)
        by_factor = slopes[steep].T[:, :, None] * self.drawn[:, None, steep] - slopes.new_ones(q).diag()[:, None]
        by_factor, pulls = pad(whole[:, None, steep] * by_factor, (level.shape[2] - q, 0)), self.pulls.mT.contiguous()
        return pulls[..., None] * level[:, None], pulls[:, :, None, steep, None] * by_factor[:, None]
