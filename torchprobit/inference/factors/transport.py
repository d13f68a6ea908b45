"""How the factors move with the parameters, which takes the noise out of scores and information.

The likelihood is the same integral if f is moved by any T(f) as the parameters are. With psi the slope by f of the log
integrand, and s the complete score, the score is then the mean of

    t = s + T'psi + div T.

T is chosen so that the cells with the most curvature keep their u:  T = P^-1 sum of h c du,  with P = I + sum of h c
c'. That removes the noise in two hard cases: when many outcomes pin f down together, and when one outcome has a
uniqueness near zero (a Heywood case), so that its probability is nearly a step in f. For such an outcome only du at the
step matters, so du is taken after moving f toward each edge by  b u,  where b = V c / (1 + c'V c) for f's covariance V.
T is then affine in f. Shapes are those of `layout`, and phi is (1, f).
"""

from dataclasses import dataclass

from torch import Tensor
from torch.nn.functional import pad

from torchprobit.samplers.factors import Approximation, Cells


@dataclass(frozen=True)
class Transport:
    """The map T for n rows.

    Attributes:
        moves, stiffness: a, and h `[n, p, E]`.
        solved, gains: P^-1 c and b, each `[n, p, Q]`.
    """

    cells: Cells
    moves: Tensor
    stiffness: Tensor
    solved: Tensor
    gains: Tensor

    @classmethod
    def of(cls, cells: Cells, moves: Tensor, normal: Approximation) -> "Transport":
        solved = cells.slopes @ cells.precision(normal.stiffness.sum(2)).inverse().to(moves)
        covariances = cells.slopes @ (normal.root @ normal.root.mT)
        gains = covariances / (1 + (covariances * cells.slopes).sum(2, keepdim=True))
        return cls(cells, moves, normal.stiffness, solved, gains)

    def __getitem__(self, rows: slice) -> "Transport":
        return Transport(self.cells[rows], self.moves[rows], self.stiffness[rows], self.solved[rows], self.gains[rows])

    def mean_scores(self, sums: Tensor, squares: Tensor) -> Tensor:
        """The mean of t `[..., n, p, d]`, from those of g phi `[..., n, p, E, 1 + Q]` and f phi'
        `[..., n, Q, 1 + Q]`.
        """
        slopes, edges, q = self.cells.slopes, self.cells.edges, self.solved.shape[2]
        residuals = pad(slopes.new_ones(q).diag(), (1, 0)) - squares - slopes.T @ sums.sum(-2)
        moved = (self.solved @ residuals)[..., None, :] * self.stiffness[..., None]
        with_u = (moved[..., 0] * edges).sum(-1, keepdim=True) - (moved[..., 1:].sum(-2) * slopes).sum(-1, keepdim=True)
        sums = sums + moved
        scores = (sums[..., :1] * self.moves).sum(-2)
        scores[..., -q:] -= sums[..., 1:].sum(-2) + self.gains * with_u
        return scores

    def by_parameters(self, at: Tensor, steep: Tensor) -> tuple[Tensor, Tensor]:
        """T's constants `[n, Q, p, d]`, and its slopes `[n, Q, Q, s, d]` by f for the `steep` outcomes `[s]`.

        For the others T is held at its value `at` some f `[n, Q]`.
        """
        slopes, q, h = self.cells.slopes, self.solved.shape[2], self.stiffness
        level = (h[..., None] * self.moves).sum(2)
        whole = h.sum(2, keepdim=True)
        level[..., -q:] -= self.gains * (h * self.cells.edges).sum(2, keepdim=True)
        level[..., -q:] += (whole * (self.gains * (at @ slopes.T)[..., None] - at[:, None])).index_fill_(1, steep, 0)
        by_factor = slopes[steep].T[:, :, None] * self.gains[:, None, steep] - slopes.new_ones(q).diag()[:, None]
        by_factor = pad(whole[:, None, steep] * by_factor, (level.shape[2] - q, 0))
        solved = self.solved.mT.contiguous()
        return solved[..., None] * level[:, None], solved[:, :, None, steep, None] * by_factor[:, None]
