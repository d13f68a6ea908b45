"""An information matrix H `[D, D]`, with the operations that the trust region, the verdict and the sandwich need."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar, NamedTuple, Self

import numpy as np
import torch
from torch import Tensor

from torchprobit.numerics.blocks import BlockMatrix, Root
from torchprobit.numerics.linalg import inverse_root, product

#: A direction is flat if the information, scaled to a unit diagonal, has an eigenvalue below this there. That is near
#: the rounding error of its sums.
FLAT = 1e-10
#: It is also flat if its variance exceeds this in working coordinates: a standard error of 1,000 latent standard
#: deviations.
LARGEST_VARIANCE = 1e6
#: Within this distance in latent units, an information changes by less than its noise.
NEARBY = 0.03
#: A parameter is held at its bound by adding this multiple of its information, which leaves it a millionth of its
#: variance.
STIFF = 1e6
#: If the model is misspecified, the information and the scores' outer product differ. Up to this factor, 2 in a
#: standard error, is put down to that.
MISSPECIFICATION_FACTOR = 4
#: A guard on the search for the damping, which converges in a few steps.
MAX_NEWTON_STEPS = 100


class Damping(NamedTuple):
    """The damping of a step s for the score g.

    Attributes:
        value: the multiple of the metric that is added to H.
        length: the step's length in the metric.
        curving: s'H s / g's, which is 1 for an undamped step.
    """

    value: float
    length: float
    curving: float


@dataclass(frozen=True)
class Spectrum:
    """H relative to the metric M of a trust region.

    Attributes:
        axes, curvatures: `[D, r]` and `[r]`, with A'M A = I and A'H A diagonal.
        whitener: W with W'M W = I, if the axes do not span everything. In the other directions H equals M.
        least_damping: the least that any step takes.
    """

    axes: Tensor
    curvatures: Tensor
    whitener: BlockMatrix | None = None
    least_damping: float = 0.0

    def solve(self, slopes: Tensor, damping: float) -> Tensor:
        """(H + damping M)^-1 times `[D, n]`."""
        along = self.axes @ (self._inverses(damping)[:, None] * (self.axes.T @ slopes))
        return along if self.whitener is None else along + self.whitener @ (self.whitener.T @ slopes) / (1 + damping)

    def errors(self, damping: float) -> Tensor:
        """The square roots `[D]` of the diagonal of (H + damping M)^-1."""
        across = 0 if self.whitener is None else self.whitener.squared_row_lengths() / (1 + damping)
        return (self.axes.square() @ self._inverses(damping) + across).sqrt()

    def _inverses(self, damping: float) -> Tensor:
        return 1 / (self.curvatures + damping) - (self.whitener is not None) / (1 + damping)

    def damping_for(self, score: Tensor, radius: float) -> Damping:
        """The least damping that gives a step within the radius."""
        curvatures = self.curvatures.cpu().numpy()
        slopes = (score @ self.axes).cpu().numpy()
        if self.whitener is not None:
            across = max(0.0, float((self.whitener.T @ score).square().sum()) - slopes @ slopes)
            curvatures = np.append(curvatures, 1)
            slopes = np.append(slopes, across**0.5)
        lowest = curvatures.min(initial=np.inf)
        damping = max(self.least_damping, 0.0 if lowest > 1e-12 else 1e-12 - lowest * (1 + 1e-9))
        # The inverse of the step's length is nearly linear in the damping, and Newton's method on it never overshoots.
        for _ in range(MAX_NEWTON_STEPS):
            step = slopes / (curvatures + damping)
            if (length := np.linalg.norm(step)) <= radius * (1 + 1e-3):
                break
            damping += (length / radius - 1) * length**2 / (step**2 / (curvatures + damping)).sum()
        return Damping(float(damping), float(length), float(step**2 @ curvatures / max(step @ slopes, 1e-300)))


@dataclass(frozen=True, kw_only=True)
class Information(ABC):
    """An information matrix in some form.

    Attributes:
        blocks: `[n, b, b]`, the part of H that lies in blocks along its diagonal.
        suits_errors: false if it is known to be too rough for standard errors, whatever noise is measured in it.
    """

    blocks: Tensor
    suits_errors: bool = True

    #: It may be reused for a full step from another point within this distance, in latent units.
    reach: ClassVar[float] = NEARBY

    @abstractmethod
    def spectrum(self, whitener: Callable[[], Tensor]) -> Spectrum:
        """H relative to its metric. `whitener` gives the model's metric, for an information that does not bring one."""

    @abstractmethod
    def invert(self, free: Tensor | None) -> tuple[Root | None, Tensor]:
        """The inverse if H is positive definite, and the directions `[D, n]` along which it is not.

        Coordinates that are not `free` `[D]` are held, and have zeros in both.
        """

    @abstractmethod
    def made_definite(self, rough: "Information | None") -> Self:
        """A positive definite version, for when noise or a point short of the maximum leaves some axis no curvature."""

    def plus(self, blocks: Tensor) -> Self:
        return replace(self, blocks=self.blocks + blocks)

    def holding(self, directions: Tensor) -> Self:
        """The information stiffened so that no step is possible along some unit vectors `[n, b, m]` of each block."""
        sizes = self.blocks.diagonal(dim1=1, dim2=2).abs()[:, None] @ directions.square()
        return self.plus(directions * (STIFF * sizes.clamp(min=1)) @ directions.mT)

    def diagonal(self) -> Tensor:
        """The diagonal `[D]` of the blocks."""
        return self.blocks.diagonal(dim1=1, dim2=2).flatten()

    def first_radius(self, score: Tensor) -> float:
        """The first trust radius, if the information brings its own metric; otherwise zero."""
        return 0.0

    def noise_times(self, step: Tensor) -> Tensor:
        """A random draw of its Monte Carlo error, times a step `[D]`. It is zero if that error is not measured."""
        return torch.zeros_like(step)

    def error_of_standard_errors(self, covariance: Root) -> float:
        """The largest relative change that its Monte Carlo error makes in a standard error, to first order."""
        return 0.0

    @property
    def caveat(self) -> str | None:
        """A note for the summary, if it has noise that is not measured."""
        return None

    @property
    def is_overstated(self) -> bool:
        """Whether it leaves out some of the missing information, so that its steps fall short."""
        return False

    @property
    def is_provisional(self) -> bool:
        """Whether standard errors need another pass, whatever its noise."""
        return not self.suits_errors

    @property
    def can_be_kept(self) -> bool:
        """Whether it may be reused for steps from nearby points."""
        return True


@dataclass(frozen=True, kw_only=True)
class DenseInformation(Information):
    """An information held as one matrix. `noise` `[D, D]` is a random draw of its Monte Carlo error."""

    noise: Tensor | None = None

    reach = 0.1

    @property
    def matrix(self) -> Tensor:
        return self.blocks[0]

    def spectrum(self, whitener: Callable[[], Tensor]) -> Spectrum:
        white = whitener()
        values, vectors = torch.linalg.eigh(white.T @ self.matrix @ white)
        return Spectrum(white @ vectors, values)

    def invert(self, free: Tensor | None) -> tuple[Root | None, Tensor]:
        free = torch.ones_like(self.diagonal(), dtype=torch.bool) if free is None else free
        matrix = self.matrix if free.all() else self.matrix[free][:, free]

        def among_all(columns: Tensor) -> Tensor:
            return columns.new_zeros(len(free), columns.shape[1]).index_put_((free,), columns)

        scale = matrix.diagonal().abs().clamp(min=1 / LARGEST_VARIANCE).rsqrt()
        if (root := inverse_root(matrix)) is not None:  # A trace bounds the largest eigenvalue, at far less cost.
            variances = root.square().sum(1)
            if variances.sum() < LARGEST_VARIANCE and (variances / scale**2).sum() < 1 / FLAT:
                return Root(None, among_all(root)), among_all(root[:, :0])
        values, vectors = torch.linalg.eigh(matrix * scale[:, None] * scale)
        directions = among_all(scale[:, None] * vectors)
        flat = (values <= FLAT) | (directions.square().sum(0) > LARGEST_VARIANCE * values)
        return None if flat.any() else Root(None, directions * values.rsqrt()), directions[:, flat]

    def made_definite(self, rough: Information | None) -> Self:
        """Along the axes with too little curvature, use the scores' outer product instead.

        The other axes keep the observed curvature, since with few rows the outer product is far too small on some.
        """
        assert isinstance(rough, DenseInformation)
        scale = rough.diagonal().clamp(min=1 / LARGEST_VARIANCE).sqrt()
        values, vectors = torch.linalg.eigh(self.matrix / scale.outer(scale))
        by_scores = (rough.matrix / scale.outer(scale) @ vectors * vectors).sum(0)
        values = values.where(values > by_scores / MISSPECIFICATION_FACTOR, values.abs().maximum(by_scores))
        return replace(self, blocks=((vectors * values) @ vectors.T * scale.outer(scale))[None])

    def noise_times(self, step: Tensor) -> Tensor:
        return super().noise_times(step) if self.noise is None else self.noise @ step

    def error_of_standard_errors(self, covariance: Root) -> float:
        if self.noise is None or not covariance.columns.numel():
            return 0.0
        whole = product(covariance.columns, covariance.columns.T)
        return float(((whole @ self.noise * whole).sum(1) / whole.diagonal()).nan_to_num().abs().max() / 2)
