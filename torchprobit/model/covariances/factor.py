"""A few common factors:  sigma = L L' + diag(1 - |l_j|^2),  with loadings L `[p, Q]`.

Rotating the factors changes nothing, so the p Q coordinates have Q (Q - 1) / 2 directions to spare. A fit does not fix
the rotation; its result does.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.errors import ProbitError, require_count
from torchprobit.model.covariances.base import Covariance
from torchprobit.model.covariances.function_space import FunctionSpace
from torchprobit.model.parameters import Parameters
from torchprobit.model.rotation import require_rotation, turns
from torchprobit.model.space import NEARLY_SINGULAR, ParameterSpace
from torchprobit.model.structures import Batch, LowRank, Structure
from torchprobit.options import option

#: The least uniqueness. A likelihood that still rises at a loading of 0.995 is taken to rise all the way to 1.
LEAST_UNIQUENESS = 0.01
#: The prior keeps the uniquenesses positive, so under it this bound only guards against rounding.
LEAST_UNDER_PRIOR = 1e-6
#: More factors than this are refused as a likely mistake.
MOST_FACTORS = 30


def bounded(loadings: Tensor, least: float) -> Tensor:
    """Shrink each row of the loadings until it leaves at least the `least` uniqueness."""
    return loadings * ((1 - least) / loadings.square().sum(1, keepdim=True).clamp(min=1 - least)).sqrt()


class Factor(Covariance):
    """Exploratory factors.

    Args:
        factors: their number, Q.
        rotation: of the loadings in a result: `principal`, `varimax` or `oblimin`.
    """

    needs_occasions, starts_independent, _most_outcomes = True, False, 3000

    def __init__(self, *, factors: int, rotation: str = "principal") -> None:
        require_count("factors", factors)
        if factors > MOST_FACTORS:
            raise ProbitError(f"factors is {factors}; the limit is {MOST_FACTORS}.")
        require_rotation(rotation)
        self.factors, self.rotation = int(factors), rotation

    def names(self, outcomes: Sequence[str]) -> list[str]:
        return [f"loading[{outcome}, {q + 1}]" for outcome in outcomes for q in range(self.factors)]

    def structure(self, theta: Tensor, batch: Batch) -> Structure:
        loadings = theta.view(batch.size, -1)
        return LowRank(loadings, 1 - loadings.square().sum(1))

    def space(self, free: ParameterSpace) -> "FactorSpace":
        p = free.n_outcomes
        if self.factors > (most := sum((p - q) ** 2 >= p + q for q in range(1, p))):  # Ledermann's bound.
            advice = f"Use at most {most}, or" if most else "Use"
            raise ProbitError(
                f"{p} outcomes cannot identify {option('factors', self.factors)}, which has more parameters than "
                f"there are correlations. {advice} {option('covariance', 'unstructured')}."
            )
        return FactorSpace.of(self, free)

    def first_guess(self, sigma: Tensor, space: FunctionSpace) -> Tensor:
        """Iterated principal axes."""
        communalities = (1 - 1 / sigma.inverse().diagonal()).clamp(0.05, 1)
        for _ in range(50):
            values, vectors = torch.linalg.eigh(sigma.diagonal_scatter(communalities))
            theta = space.within_bounds((vectors * values.clamp(min=1e-3).sqrt())[:, -self.factors :].flip(1).flatten())
            communalities = theta.view(len(sigma), -1).square().sum(1)
        return theta

    def slopes(self, values: Tensor, space: FunctionSpace) -> Tensor:
        a, b = space.entries.T
        loadings = values.view(space.n_outcomes, -1)
        slopes = values.new_zeros(len(a), *loadings.shape)
        each = torch.arange(len(a), device=a.device)
        slopes[each, a], slopes[each, b] = loadings[b], loadings[a]
        return slopes.flatten(1)

    def curvature(self, values: Tensor, entry_score: Tensor, space: FunctionSpace) -> Tensor:
        upper = values.new_zeros(space.n_outcomes, space.n_outcomes).index_put(tuple(space.entries.T), entry_score)
        return torch.kron((upper + upper.T).contiguous(), values.new_ones(self.factors).diag())


@dataclass(frozen=True, kw_only=True)
class FactorSpace(FunctionSpace):
    """Theta is the loadings, outcome by outcome. An outcome's uniqueness tells how near sigma is to singular."""

    covariance: Factor
    least_uniqueness: float = LEAST_UNIQUENESS

    def with_prior(self) -> Self:
        return replace(self, least_uniqueness=LEAST_UNDER_PRIOR)

    def within_bounds(self, theta: Tensor) -> Tensor:
        return bounded(theta.view(self.n_outcomes, -1), self.least_uniqueness).flatten()

    def at(self, theta: Tensor) -> Parameters:
        point = super().at(theta)
        return point._with(loadings=super().values(point).view(self.n_outcomes, -1))

    def values(self, parameters: Parameters) -> Tensor:
        if (known := parameters.current_loadings()) is not None and known.numel() == self.n_theta:
            return known.flatten()
        if not len(self.entries):  # Too many for Gauss and Newton's method.
            return self.covariance.first_guess(parameters.sigma, self)
        return super().values(parameters)

    def loadings(self, parameters: Parameters) -> Tensor:
        return self.values(parameters).view(self.n_outcomes, -1)

    def uniquenesses(self, parameters: Parameters) -> Tensor:
        return 1 - self.loadings(parameters).square().sum(1)

    def with_invariance_fixed(self, information: Tensor, parameters: Parameters) -> Tensor:
        k = len(information) - self.n_theta
        spare = torch.linalg.qr(turns(self.loadings(parameters)))[0]
        return information + pad(spare @ spare.T, (k, 0, k, 0)) * information.diagonal()[k:].abs().mean()

    def range_of(self, place: int) -> tuple[float, float]:
        longest = (1 - self.least_uniqueness) ** 0.5
        return -longest, longest

    def zero_if_independent(self) -> Tensor:
        """With no loadings there is nothing to rotate, so the usual tests do not hold."""
        return self.zeros.bool()

    def metric(self, parameters: Parameters) -> Tensor:
        return self.with_invariance_fixed(super().metric(parameters), parameters)

    def sensitivities(self, parameters: Parameters) -> Tensor:
        return self.zeros + 1

    def log_determinant(self, parameters: Parameters) -> Tensor:
        return self.uniquenesses(parameters).log().sum()

    def log_determinant_derivatives(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        loadings = self.loadings(parameters)
        twice_inverse = 2 / self.uniquenesses(parameters)[:, None]
        scaled = twice_inverse * loadings
        blocks = scaled[:, :, None] * scaled[:, None] + torch.diag_embed(twice_inverse.expand_as(loadings))
        return -scaled.flatten(), torch.block_diag(*blocks)

    def least_eigenvalue(self, parameters: Parameters) -> float:
        """The least uniqueness, which is a lower bound on sigma's least eigenvalue."""
        return float(self.uniquenesses(parameters).min())

    def near_singularity(self, parameters: Parameters) -> Tensor:
        return (self.uniquenesses(parameters) < NEARLY_SINGULAR).repeat_interleave(self.covariance.factors)

    def bound_normals(self, parameters: Parameters) -> Tensor:
        loadings = self.loadings(parameters)
        (outcomes,) = (self.uniquenesses(parameters) < 1.001 * self.least_uniqueness).nonzero().T
        is_outcome = outcomes[:, None] == torch.arange(self.n_outcomes, device=outcomes.device)
        return (is_outcome[..., None] * loadings).flatten(1) / loadings[outcomes].norm(dim=1, keepdim=True)

    def boundary_words(self, places: list[int], outcomes: Sequence[str], parameters: Parameters) -> tuple[str, str]:
        named = ", ".join(dict.fromkeys(outcomes[place // self.covariance.factors] for place in places))
        cause = f"The loadings of {named} reach a length of 1, so the factors alone decide that response."
        return cause, "Fewer factors may also help, or leaving out an outcome that repeats another."
