"""The fourth derivatives of boxes' probabilities by their means, summed over rows. `louis` has the symbols.

They give the second derivatives by the covariance, and they are the one part of the information whose cost grows as
p^4 for each particle. With the coordinate i integrated out, d^4 P / P by the means i, j, c, d is the mean of

    h_0 (u_j u_c u_d - W_jc u_d - W_jd u_c - W_cd u_j),    with u at the edge,

where h_k is the sum of -g d^k over the edges of i. The result is averaged over the four choices of i.
"""

from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import torch
from torch import Tensor


@dataclass(frozen=True)
class FourthOrder:
    """Weighted sums over rows and particles, in float64. v holds the G products u_a u_b for a <= b.

    Attributes:
        plain: `[G, G]`, of h_0 u u u over the four places that h_0 can take. That is symmetric in its four
            coordinates, so only the entries whose coordinates ascend are needed.
        once, twice, thrice: `[p, G]` of h_1 v, `[p, p]` of h_2 u, and `[p]` of h_3.
        second: `[p, p]`, of the second derivatives by the means, over P.
    """

    plain: Tensor
    once: Tensor
    twice: Tensor
    thrice: Tensor
    second: Tensor

    @classmethod
    def zeros(cls, like: Tensor) -> Self:
        """Empty sums, for a covariance like this `[p, p]`."""
        p = len(like)
        n_pairs = p * (p + 1) // 2
        return cls(*(like.new_zeros(shape) for shape in ((n_pairs, n_pairs), (p, n_pairs), (p, p), (p,), (p, p))))

    def add(self, faces: Tensor) -> None:
        """Add n particles of any rows, given as u and then h_0 to h_3, `[5, p, n]`."""
        u, *h = faces
        v = pair_products(faces[0])
        crossed = pair_products(u, h[0]) @ v.T
        self.plain.add_(crossed).add_(crossed.T)
        self.once.add_(h[1] @ v.T)
        self.add_lower_orders(faces)

    def add_staircase(self, plain: Tensor, once: Tensor) -> None:
        """Add to `plain` and `once` the sums from `kernels.fourth_order`, which are in that kernel's order."""
        p, n_pairs = self.once.shape
        rows = pair_places(p, plain.device)[tuple(torch.tril_indices(p, p, device=plain.device))]
        self.plain.index_add_(0, rows, plain[:n_pairs, :n_pairs].double())
        self.once.add_(once[:p, :n_pairs])

    def add_lower_orders(self, faces: Tensor) -> None:
        self.twice.add_(faces[3] @ faces[0].T)
        self.thrice.add_(faces[4].sum(1))

    def derivatives(self, precision: Tensor, entries: Tensor) -> Tensor:
        """The fourth derivatives `[F, F]`, by the two means of each of two `entries` `[F, 2]`."""
        a, b = entries.T
        places = pair_places(len(precision), entries.device)
        pairs = places[a, b]
        between = precision[a, b, None]
        left = list[Tensor]()
        right = list[Tensor]()
        for i, j in (a, b), (b, a):  # What moving u to the edge of i adds, as outer products over c and d.
            with_two = self.twice[i, j, None] + between * self.thrice[i, None]
            with_one = self.once[i[:, None], places[j]] + between * self.twice[i] + precision[i] * with_two / 2
            left += precision[i], -precision[j]
            right += with_one, self.second[i]
        by_pair = (torch.stack(left + right, dim=2) @ torch.stack(right + left, dim=1)).flatten(1)
        once = self.once[:, pairs]
        fourth = by_pair.index_select(1, a * len(precision) + b).addcmul_(between, once[a].add_(once[b]))
        fourth.addr_(self.second[a, b] + self.second[b, a], precision[a, b], alpha=-1)
        ascending = self.plain.take(_ascending(len(precision), entries.device)[pairs][:, pairs])
        return ascending.add_(fourth).add_(fourth.T).div_(4)


def pair_products(u: Tensor, other: Tensor | None = None) -> Tensor:
    """From `[p, ...]`, u_a u_b for a <= b, or with another factor, u_a other_b + other_a u_b."""
    products = u.new_empty(len(u) * (len(u) + 1) // 2, *u.shape[1:])
    for a, part in enumerate(products.split([*range(len(u), 0, -1)])):
        torch.mul(u[a], u[a:] if other is None else other[a:], out=part)
        if other is not None:
            part.addcmul_(other[a], u[a:])
    return products


@lru_cache(maxsize=8)
def pair_places(p: int, device: torch.device) -> Tensor:
    """`[p, p]`: where each pair of coordinates stands among those products."""
    a, b = torch.triu_indices(p, p, device=device)
    places = a.new_empty(p, p)
    places[a, b] = places[b, a] = torch.arange(len(a), device=device)
    return places


@lru_cache(maxsize=2)
def _ascending(p: int, device: torch.device) -> Tensor:
    """`[G, G]`: for two pairs, the flat place of the entry that has their four coordinates in ascending order."""
    a, b = torch.triu_indices(p, p, device=device)
    places = pair_places(p, device)
    inner, outer = a[:, None].maximum(a), b[:, None].minimum(b)
    return (
        places[a[:, None].minimum(a), inner.minimum(outer)] * len(a)
        + places[inner.maximum(outer), b[:, None].maximum(b)]
    )
