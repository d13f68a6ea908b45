"""The law of the latent vector: a normal, over a random radius s.

    z = mean + x / s,    x ~ N(0, sigma).

For the normal s is 1. For a Student t, the paper's equation 12, dof s^2 is chi-squared with dof degrees of freedom.
Samplers and scores work with the normal given s, and ask the family only about s.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar

import torch
from scipy.special import betaln, ndtri, stdtrit
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.particles import Particles, RadialParticles
from torchprobit.model.radius import DrawnRadii, Radii, chi_squared, proposal_constants, stretch_at

#: The logit of a float64 uniform is never larger: log(2^53) is 36.7.
LARGEST_LOGIT = 37.0
#: The rounds of the fixed point in `likely_radius`. It only centres a proposal, so it need not converge.
RADIUS_ROUNDS = 4
#: The fewest degrees of freedom of a Student t that particles are drawn from.
FEWEST_DOF = 0.1


class Latent(ABC):
    """A family of latent laws.

    Attributes:
        n_radii: how many uniforms a particle spends on its radius. With none, zero correlations mean independence, and
            up to three coordinates have a quadrature.
        reach: an edge this many scale units outside the mean cuts nothing off, and is treated as infinite.
    """

    dof: float
    n_radii: ClassVar[int]
    reach: ClassVar[float]

    @abstractmethod
    def notes(self) -> list[str]:
        """Lines for the summary."""

    @abstractmethod
    def quantile(self, probability: float) -> float:
        """The quantile of one coordinate, in scale units."""

    @abstractmethod
    def log_density(self, distance: Tensor, p: int) -> Tensor:
        """The log density at these squared Mahalanobis distances, for a sigma with determinant 1."""

    @abstractmethod
    def further_out(self, log_prob: Tensor, times: Tensor) -> Tensor:
        """Extrapolate the log probability of an orthant far in the tail to a mean that is `times` as large."""

    @abstractmethod
    def draw_radii(self, like: Tensor, generator: torch.Generator) -> Radii:
        """Draw radii from their marginal law, in the shape `[N, M]` of `like`."""

    @abstractmethod
    def draw_radii_given(self, distance: Callable[[], Tensor], p: int, generator: torch.Generator) -> Radii:
        """Draw radii given points of p coordinates. `distance` gives their squared distances `[N, M]` on demand."""

    @abstractmethod
    def weigh(
        self, weights: Tensor, particles: Particles, distance: Callable[[], Tensor]
    ) -> tuple[Tensor, Tensor | None]:
        """Normalised weights `[N, M]` times s^2, as Q needs them, and each row's mean `[N]` of s^2 unless that is 1."""

    @abstractmethod
    def likely_radius(self, moments_at: Callable[[Tensor], tuple[Tensor, Tensor]], ones: Tensor) -> Tensor:
        """A typical radius `[N, 1]` given the box.

        For a radius, `moments_at` gives the whitened means of x, and the variances that truncation removes, `[N, p]`
        each.
        """

    @abstractmethod
    def propose_radii(self, uniforms: Tensor, likely: Tensor) -> Radii:
        """Turn uniforms `[N, n_radii, M]` into weighted radii, as multiples of the `likely` ones `[N]`."""

    def radial_constants(self) -> tuple[float, ...] | None:
        """The constants of that proposal for the compiled kernel; None if the kernel cannot draw it."""
        return None

    @abstractmethod
    def largest_log_weight(self, at_multiple: Callable[[float], Tensor], likely: Tensor) -> Tensor:
        """An upper bound `[N]` on a proposed radius's log weight plus a concave function of its multiple."""

    @abstractmethod
    def for_moments(self, order: int, is_bounded: bool) -> "Latent":
        """The family to draw from when estimating a moment of this order, so that the tails which make it are
        sampled.
        """


@dataclass(frozen=True)
class Normal(Latent):
    dof = math.inf
    n_radii, reach = 0, 1e9

    def notes(self) -> list[str]:
        return []

    def quantile(self, probability: float) -> float:
        return float(ndtri(probability))

    def log_density(self, distance: Tensor, p: int) -> Tensor:
        return -distance / 2 - p / 2 * math.log(math.tau)

    def further_out(self, log_prob: Tensor, times: Tensor) -> Tensor:
        return log_prob * times * times

    def draw_radii(self, like: Tensor, generator: torch.Generator) -> Radii:
        return Radii()

    def draw_radii_given(self, distance: Callable[[], Tensor], p: int, generator: torch.Generator) -> Radii:
        return Radii()

    def weigh(self, weights: Tensor, particles: Particles, distance: Callable[[], Tensor]) -> tuple[Tensor, None]:
        return weights, None

    def likely_radius(self, moments_at: Callable[[Tensor], tuple[Tensor, Tensor]], ones: Tensor) -> Tensor:
        return ones

    def propose_radii(self, uniforms: Tensor, likely: Tensor) -> Radii:
        return Radii()

    def radial_constants(self) -> tuple[float, ...]:
        return ()

    def largest_log_weight(self, at_multiple: Callable[[float], Tensor], likely: Tensor) -> Tensor:
        return at_multiple(1.0)

    def for_moments(self, order: int, is_bounded: bool) -> Latent:
        return self


@dataclass(frozen=True)
class StudentT(Latent):
    dof: float
    n_radii, reach = 1, 1e25

    def notes(self) -> list[str]:
        return [f"The latent vector is a Student t with {self.dof:g} degrees of freedom; sigma is its scale."]

    def quantile(self, probability: float) -> float:
        return float(stdtrit(self.dof, probability))

    def log_density(self, distance: Tensor, p: int) -> Tensor:
        constant = math.lgamma(p / 2) - float(betaln(self.dof / 2, p / 2)) - p / 2 * math.log(self.dof * math.pi)
        return constant - (self.dof + p) / 2 * (distance / self.dof).log1p()

    def further_out(self, log_prob: Tensor, times: Tensor) -> Tensor:
        return log_prob - self.dof * times.log()

    def draw_radii(self, like: Tensor, generator: torch.Generator) -> Radii:
        return DrawnRadii((chi_squared(self.dof, like, generator) / self.dof).sqrt())

    def draw_radii_given(self, distance: Callable[[], Tensor], p: int, generator: torch.Generator) -> Radii:
        spread = self.dof + distance()
        return DrawnRadii((chi_squared(self.dof + p, spread, generator) / spread).sqrt())

    def weigh(self, weights: Tensor, particles: Particles, distance: Callable[[], Tensor]) -> tuple[Tensor, Tensor]:
        if isinstance(particles, RadialParticles):  # On quasi-random points, far less noisy than the mean given z.
            weights = weights * particles.squared_radius
        else:
            weights = weights * (self.dof + particles.values.shape[2]) / (self.dof + distance())
        mass = weights.sum(1, keepdim=True)
        return weights / mass, mass[:, 0].double()

    def likely_radius(self, moments_at: Callable[[Tensor], tuple[Tensor, Tensor]], ones: Tensor) -> Tensor:
        """Roughly the mode of the log radius, by a fixed point."""
        radius = ones
        for _ in range(RADIUS_ROUNDS):
            means, lost = moments_at(radius)
            distance = (means / radius).square().sum(1, keepdim=True)
            radius = ((self.dof + lost.sum(1, keepdim=True)) / (self.dof + distance)).sqrt()
        return radius

    def propose_radii(self, uniforms: Tensor, likely: Tensor) -> Radii:
        multiples, log_weights = stretch_at(uniforms[:, 0].double().logit(), likely.double(), self.dof)
        return DrawnRadii(multiples.to(uniforms.dtype), log_weights.to(uniforms.dtype))

    def radial_constants(self) -> tuple[float, ...] | None:
        """Outside 1 to 200 degrees of freedom, single precision loses the radius or its weight."""
        return (self.dof, *proposal_constants(self.dof)) if 1 <= self.dof <= 200 else None

    def largest_log_weight(self, at_multiple: Callable[[float], Tensor], likely: Tensor) -> Tensor:
        """The function lies under its tangent, which leaves a search along a line."""
        slope = (at_multiple(1 + 1e-4) - at_multiple(1 - 1e-4)) / 2e-4
        logits = torch.linspace(-LARGEST_LOGIT, LARGEST_LOGIT, 1501, dtype=slope.dtype, device=slope.device)
        multiples, log_weights = stretch_at(logits[None], likely, self.dof)
        return at_multiple(1.0) + (log_weights + slope[:, None] * (multiples - 1)).amax(1)

    def for_moments(self, order: int, is_bounded: bool) -> Latent:
        if self.dof < order + FEWEST_DOF - 1e-9 and not is_bounded:
            name = "mean" if order == 1 else "variance"
            least = order + FEWEST_DOF
            raise ProbitError(f"On an unbounded box the {name} needs at least {least:g} degrees of freedom.")
        return StudentT(max(self.dof - order, FEWEST_DOF))


def latent_of(dof: float | None) -> Latent:
    return Normal() if dof is None or math.isinf(dof) else StudentT(float(dof))
