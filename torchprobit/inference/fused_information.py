"""A block's observed information from the compiled kernels, by one of two means.

Differentiating GHK's estimate twice through its draws has a cost for each row that grows as p^5. Louis's identity has
no such cost, but needs ten to a hundred times the particles. It takes the tables whose many rows average its noise out.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchprobit import kernels
from torchprobit.inference.box_terms import BoxCurvature, BoxSlopes
from torchprobit.inference.chain import Chain
from torchprobit.inference.e_step import INFORMATION_PARTICLES, shared_out
from torchprobit.inference.fourth_order import FourthOrder
from torchprobit.inference.louis import Box
from torchprobit.kernels.arguments import Boxes, Curvature, Estimates, Hessian, Weighted
from torchprobit.model import Parameters
from torchprobit.model.model import Model
from torchprobit.numerics.compiled import LANES
from torchprobit.numerics.linalg import product
from torchprobit.numerics.slicing import even_slices, rounded_up
from torchprobit.samplers.ghk import fused

#: Second derivatives are made for as many rows at a time as need about this many numbers. It bounds the memory.
CURVATURE_NUMBERS = 2**21
#: With no more rows times p^5 than this, the second derivatives through the draws take under half a second.
CHEAP_HESSIANS = 2**32
#: With this many particles for each coordinate, Louis's terms cost about half as much as differentiating through the
#: draws.
LOUIS_PARTICLES = 4
#: With more coordinates, the second derivatives of 16 rows would take over 100 MB.
MOST_COORDINATES = 48
#: A first information takes this many particles over all rows, with the least and the most for one row. It only has to
#: steer the steps.
FIRST_IN_ALL, FEWEST_FIRST, MOST_FIRST = 2**17, 4, 128
#: Through the draws, the information takes at most this many particles over all rows, which bounds the time.
MOST_THROUGH_DRAWS = 2**19
#: But it takes at least this many for each row, since normalising fewer weights would bias it.
FEWEST_THROUGH_DRAWS = 32
#: In a table of at least four times this many rows, only about this many are used to measure the information's noise.
NOISE_ROWS = 4096


class Effort(NamedTuple):
    """How a pass takes the observed information.

    Attributes:
        n_particles: for each row; 0 for no information.
        is_louis: whether by Louis's identity, or else through the draws.
        stride: one row in this many measures its noise.
    """

    n_particles: int
    is_louis: bool
    stride: int

    @classmethod
    def of(cls, model: Model, n_particles: int) -> Self:
        n, p = model.total_groups(), model.most_integrated
        stride = n // NOISE_ROWS if n >= 4 * NOISE_ROWS else 1
        if n_particles and p <= MOST_COORDINATES and (n * p**5 <= CHEAP_HESSIANS or n_particles >= LOUIS_PARTICLES * p):
            return cls(max(n_particles, FEWEST_THROUGH_DRAWS), False, stride)
        return cls(n_particles // 2 * 2, True, stride)

    @classmethod
    def particles(cls, model: Model) -> tuple[int, int]:
        """As `Integrator.information_particles`."""
        most = shared_out(INFORMATION_PARTICLES, model, FEWEST_THROUGH_DRAWS)
        while (
            most > shared_out(MOST_THROUGH_DRAWS, model, FEWEST_THROUGH_DRAWS) and not cls.of(model, most // 2).is_louis
        ):
            most //= 2
        return min(shared_out(FIRST_IN_ALL, model, FEWEST_FIRST), MOST_FIRST), most

    @property
    def n_kept(self) -> int:
        """How many of the particles that give the scores must be kept for the information."""
        return self.n_particles * self.is_louis


@dataclass(frozen=True)
class Curvatures:
    """The second derivatives of rows that share a box's covariance. Rows with no weight are left out.

    Attributes:
        source: the particles that Louis's terms take, or else a function that sets up fresh draws of a given number.
    """

    model: Model
    point: Parameters
    box: Box
    slopes: BoxSlopes
    source: Estimates | Callable[[int], Boxes]

    def halves(self, effort: Effort) -> Tensor:
        """Two estimates `[2, D, D]`. Their mean is the information, and half their difference is a draw of its
        error.
        """
        n = int(self.model.observations.weights.nonzero().max()) + 1
        count = effort.n_particles
        some = -(-n // effort.stride)
        first, second = (self._information(some, range(start, start + count // 2)) for start in (0, count // 2))
        if some == n:
            return torch.stack([first, second])
        whole = self._information(n, range(count))
        error = (first - second) * (n / some) ** 0.5 / 2
        return torch.stack([whole + error, whole - error])

    def _information(self, n: int, particles: range) -> Tensor:
        """The information in the first n rows, taken in parts. Only the last part carries the terms by two entries."""
        _, p, n_sides = self.box.signs.shape
        sums = list[Tensor]()
        for_each = p * n_sides * (p * n_sides + len(self.box.entries))
        if isinstance(self.source, Estimates):
            parts = _parts(n, for_each + 5 * p * len(particles))
            seconds = self._by_louis(self.source, parts, particles)
        else:
            seconds = self._through_draws(self.source(len(particles)), parts := _parts(n, for_each))
        for rows, second in zip(parts, seconds, strict=True):
            more = Chain(self.model[rows], self.point, self.slopes[rows]).sums(second)
            sums = [*map(torch.add, sums, more)] if sums else more
        return Chain(self.model[:n], self.point, self.slopes[:n]).assembled(sums)

    def _through_draws(self, boxes: Boxes, parts: list[slice]) -> Iterator[BoxCurvature]:
        box, weights = self.box, self.model.observations.weights
        upper = weights.new_zeros(len(box.entries), len(box.entries))
        entries = box.entries.contiguous().numpy()
        boxes = boxes._replace(two_sided=box.signs.shape[2] == 2)
        for rows in parts:
            part = boxes._replace(lower=boxes.lower[rows], upper=boxes.upper[rows], scrambles=boxes.scrambles[rows])
            out = Hessian(entries, fused.single(weights[rows]), *self._by_edges(rows), upper.numpy())
            kernels.ran("hessian", "hessian", part, out)
            last = box.by_free_entries(upper + upper.triu(1).T) if rows is parts[-1] else weights.new_zeros(())
            yield BoxCurvature(_rows_first(out.edge_edge, rows), _rows_first(out.edge_entry, rows), last)

    def _by_louis(self, found: Estimates, parts: list[slice], particles: range) -> Iterator[BoxCurvature]:
        box = self.box
        weights = self.model.observations.weights
        fourth = FourthOrder.zeros(self.box.precision)
        p, n_pairs, n_entries = len(box.precision), len(fourth.plain), len(box.entries)
        plain, once = (np.zeros((size + LANES, rounded_up(n_pairs, LANES)), np.float32) for size in (n_pairs, p))
        shared = fused.single(box.precision), box.entries.contiguous().numpy()
        by_entry = fused.single(self.slopes.by_entry[: parts[-1].stop])
        partners = []
        for rows in parts:
            edges, signs, by_edge = (
                fused.single(each[rows].flatten(1)) for each in (box.edges, box.signs, self.slopes.by_edge)
            )
            shares = np.exp(found.log_weights[rows]) / np.float32(len(particles))
            drawn = found.points[rows], shares, found.radii[rows]
            given = Weighted(*shared, edges, signs, by_edge, by_entry[rows], *drawn, fused.single(weights[rows]))
            length = rounded_up(rows.stop - rows.start, LANES)
            partner, faces = (
                np.empty(shape, np.float32) for shape in ((n_entries, length), (5, p, length * len(particles)))
            )
            out = Curvature(*self._by_edges(rows), partner, faces, fourth.second.numpy())
            if kernels.ran("louis", "curvature", given, particles.start, particles.stop, out) and n_entries:
                kernels.ran("fourth_order", "add", faces, plain, once)
                fourth.add_lower_orders(torch.from_numpy(faces))
            partners.append(_rows_first(partner, rows))
            last = weights.new_zeros(())
            if rows is parts[-1]:
                fourth.add_staircase(torch.from_numpy(plain), torch.from_numpy(once))
                squares = product(torch.cat(partners).T, torch.from_numpy(by_entry))
                last = box.entry_entry(fourth, squares + squares.T)
            yield BoxCurvature(_rows_first(out.edge_edge, rows), _rows_first(out.edge_entry, rows), last)

    def _by_edges(self, rows: slice) -> tuple[np.ndarray, np.ndarray]:
        """Empty arrays for the second derivatives by two edges, and by an edge and an entry."""
        n_edges = self.box.signs[0].numel()
        n_entries = len(self.box.entries)
        n = rounded_up(rows.stop - rows.start, LANES)
        return np.empty((n_edges, n_edges, n), np.float32), np.empty((n_edges, n_entries, n), np.float32)


def _parts(n_rows: int, numbers_for_each: int) -> list[slice]:
    parts = even_slices(n_rows, CURVATURE_NUMBERS // numbers_for_each, LANES)
    return [slice(part.start, min(part.stop, n_rows)) for part in parts]


def _rows_first(found: np.ndarray, rows: slice) -> Tensor:
    return torch.from_numpy(found).movedim(-1, 0)[: rows.stop - rows.start]
