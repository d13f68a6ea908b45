"""The first and second derivatives of a box's log probability, in closed form, for up to three dimensions.

Let F_S be the density on the face of the box where the coordinates in S are at their edges x_S, with a sign for each
lower edge. For unit variances, Q the inverse of the correlations within S, and B the regression of the others on S,

    dP / dx_i = F_i,    dP / d rho_ij = sum F_ij,    dF_S / dx_k = F_(S + k) for k outside S,
    dF_S / dx_i = -(Q x_S)_i F_S - sum over k outside S of B_ki sum F_(S + k) for i in S,

where a sum runs over the edges that the left side does not name (Plackett 1954). Scaling a coordinate with its edges
leaves P as it is, which gives the derivatives by the variances.
"""

from itertools import combinations

import torch
from torch import Tensor

from torchprobit.numerics.quadrature import finite_edges, log_box_probability, log_face, times

#: The coordinates at their edges, in ascending order.
Face = tuple[int, ...]


class BoxDerivatives:
    """The derivatives at centred edges `[N, p]` and a covariance `[p, p]` or `[N, p, p]`, in float64.

    The L variables are the p E edges, as in `finite_edges`, and then the `entries` of the covariance.

    Attributes:
        signs: `[N, p, E]`, of the edges.
        entries: row and column of each covariance above the diagonal, then of each variance.
        log_prob, gradient, hessian: `[N]`, `[N, L]` and `[N, L, L]`.
    """

    def __init__(self, lower: Tensor, upper: Tensor, covariance: Tensor) -> None:
        covariance = covariance[None] if covariance.ndim == 2 else covariance
        self._p = lower.shape[1]
        deviations = covariance.diagonal(dim1=1, dim2=2).sqrt()
        self._correlation = covariance / (deviations[:, :, None] * deviations[:, None, :])
        box = lower / deviations, upper / deviations, self._correlation
        self._edges, self.signs = finite_edges(*box[:2])
        self.log_prob = log_box_probability(*box)
        self._pairs = list(combinations(range(self._p), 2))
        self.entries = [*self._pairs, *((i, i) for i in range(self._p))]
        if not self._p:
            self.gradient = lower
            self.hessian = lower[..., None].expand(-1, 0, 0)
            return
        faces = [face for size in range(1, self._p + 1) for face in combinations(range(self._p), size)]
        self._faces = {face: self._face(face, *box) for face in faces}
        gradient, hessian = self._with_variances(*self._by_edges_and_correlations())
        rows, columns = map(list, zip(*self.entries, strict=True))
        by_edge = deviations.repeat_interleave(self._edges.shape[2], dim=1)
        units = torch.cat([by_edge, deviations[:, rows] * deviations[:, columns]], dim=1)
        self.gradient = gradient / units
        self.hessian = hessian / (units[:, :, None] * units[:, None, :])

    def _at_corners(self, by_edge: Tensor, face: Face) -> Tensor:
        """`[N, p, E]` to `[N, E, ..., E, s]`, with an axis for the edges of each of the face's s coordinates."""
        shapes = [[len(by_edge), *(-1 if i == j else 1 for j in face)] for i in face]
        parts = (by_edge[:, i].view(shape) for i, shape in zip(face, shapes, strict=True))
        return torch.stack(torch.broadcast_tensors(*parts), dim=-1)

    def _face(self, face: Face, lower: Tensor, upper: Tensor, correlation: Tensor) -> Tensor:
        """F_S / P, `[N, E, ..., E]`."""
        corners = self._at_corners(self._edges, face)
        signs = self._at_corners(self.signs, face).prod(-1)
        log_ratio = log_face(lower, upper, correlation, face, corners.flatten(1, -2)) - self.log_prob[:, None]
        return log_ratio.clamp_(-600, 600).exp_().view(signs.shape) * signs

    def _regression(self, face: Face) -> tuple[Tensor, Tensor, Tensor]:
        """Q `[n, s, s]`, Q x `[N, E, ..., E, s]`, and B `[n, p, s]`."""
        across = self._correlation[:, :, list(face)]
        corners = self._at_corners(self._edges, face)
        precision = across[:, list(face)].inverse()
        return precision, times(precision, corners.flatten(1, -2)).view(corners.shape), across @ precision

    def _face_slopes(self, face: Face) -> Tensor:
        """dF_S / dx_i over P for each i in S, `[N, E, ..., E, s]`."""
        _, precision_x, regression = self._regression(face)
        slopes = -precision_x * self._faces[face][..., None]
        for k in (k for k in range(self._p) if k not in face):
            larger = tuple(sorted((*face, k)))
            beyond = self._faces[larger].sum(1 + larger.index(k))
            slopes -= beyond[..., None] * regression[:, k].view(len(regression), *[1] * len(face), -1)
        return slopes

    def _by_edges_and_correlations(self) -> tuple[Tensor, Tensor]:
        """The gradient and Hessian of log P by the edges and the correlations, with the variances held at 1."""
        n_rows, p, n_edges = self._edges.shape
        faces = self._faces
        slopes = {face: self._face_slopes(face) for face in faces}
        parts = [faces[(i,)] for i in range(p)] + [faces[pair].sum((1, 2))[:, None] for pair in self._pairs]
        gradient = torch.cat(parts, dim=1)
        second = gradient.new_zeros(n_rows, gradient.shape[1], gradient.shape[1])
        edges = [slice(i * n_edges, (i + 1) * n_edges) for i in range(p)]
        places = {pair: p * n_edges + place for place, pair in enumerate(self._pairs)}
        for i in range(p):
            second[:, edges[i], edges[i]] = slopes[(i,)][..., 0].diag_embed()
        for (i, j), place in places.items():
            second[:, edges[i], edges[j]] = faces[i, j]
            second[:, edges[i], place] = slopes[i, j][..., 0].sum(2)
            second[:, edges[j], place] = slopes[i, j][..., 1].sum(1)
            precision, precision_x, regression = self._regression((i, j))
            by_pair = precision[:, 0, 1, None, None] * faces[i, j] + precision_x[..., 0] * slopes[i, j][..., 1]
            second[:, place, place] = -by_pair.sum((1, 2))
            if p == 3:
                k, at_corners = 3 - i - j, slopes[0, 1, 2].sum((1, 2, 3))
                second[:, edges[k], place] = faces[0, 1, 2].sum((1 + i, 1 + j))
                second[:, place, place] -= regression[:, k, 0] * at_corners[:, j]
                for pair, later in places.items():
                    if later > place:
                        second[:, place, later] = at_corners[:, i if i in pair else j]
        return gradient, second + second.triu(1).mT - gradient[:, :, None] * gradient[:, None, :]

    def _with_variances(self, gradient: Tensor, hessian: Tensor) -> tuple[Tensor, Tensor]:
        """Raising variance i acts as shrinking, at half the rate, each edge and correlation that involves i."""
        n_rows, p, n_edges = self._edges.shape
        pairs = self._pairs
        owners = [*((i,) for i in range(p) for _ in range(n_edges)), *pairs]
        rates = gradient.new_tensor([[-0.5 * (i in owner) for i in range(p)] for owner in owners])
        correlations = [self._correlation[:, i, j, None].expand(n_rows, 1) for i, j in pairs]
        values = torch.cat([self._edges.flatten(1), *correlations], dim=1)
        by_variance = (values * gradient) @ rates
        mixed = (hessian * values[:, None, :]) @ rates + gradient[:, :, None] * rates
        of_variances = (mixed.mT * values[:, None, :]) @ rates - by_variance.diag_embed()
        whole = torch.cat([torch.cat([hessian, mixed], dim=2), torch.cat([mixed.mT, of_variances], dim=2)], dim=1)
        return torch.cat([gradient, by_variance], dim=1), whole
