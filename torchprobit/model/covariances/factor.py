"""A few common factors:  sigma = L L' + diag(1 - |l_j|^2),  with loadings L `[p, Q]`.

Rotating the factors changes nothing, so the p Q coordinates have Q (Q - 1) / 2 directions to spare. A fit leaves the
rotation alone, and its result then states one.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.errors import ProbitError, choose, require_count
from torchprobit.model.covariances.patterns import Pattern, PatternSpace
from torchprobit.model.parameters import Parameters
from torchprobit.model.rotation import ROTATIONS, turns
from torchprobit.model.space import ParameterSpace
from torchprobit.options import option

#: The least variance that an outcome keeps to itself.
LEAST_UNIQUENESS = 1e-6
MOST_FACTORS = 30


def bounded(loadings: Tensor, least: float = LEAST_UNIQUENESS) -> Tensor:
    """With no row longer than leaves the `least` uniqueness."""
    return loadings * ((1 - least) / loadings.square().sum(1, keepdim=True).clamp(min=1 - least)).sqrt()


def correlations(loadings: Tensor) -> Tensor:
    return (loadings @ loadings.T).diagonal_scatter(torch.ones_like(loadings[:, 0]))


class Factor(Pattern):
    """Args: `factors`, Q; and the `rotation` in which a result has its loadings, `principal` or `varimax`."""

    needs_order, starts_independent = False, False

    def __init__(self, *, factors: int, rotation: str = "principal") -> None:
        require_count("factors", factors)
        if factors > MOST_FACTORS:
            raise ProbitError(f"factors is {factors}; the limit is {MOST_FACTORS}.")
        choose("rotation", rotation, ROTATIONS)
        self.factors, self.rotation = int(factors), rotation

    def names(self, outcomes: Sequence[str]) -> list[str]:
        return [f"loading[{outcome}, {q + 1}]" for outcome in outcomes for q in range(self.factors)]

    def matrix(self, values: Tensor, n_outcomes: int) -> Tensor:
        return correlations(bounded(values.view(n_outcomes, -1)))

    def space(self, free: ParameterSpace) -> "FactorSpace":
        p = free.n_outcomes
        if self.factors > (most := sum((p - q) ** 2 >= p + q for q in range(1, p))):  # Ledermann's bound.
            advice = f"Use at most {most}, or" if most else "Use"
            raise ProbitError(
                f"{p} outcomes cannot identify {option('factors', self.factors)}, which has more parameters than "
                f"there are correlations. {advice} {option('covariance', 'unstructured')}."
            )
        zeros = free.entries.new_zeros(p * self.factors, dtype=torch.float64)
        return FactorSpace(free.n_coefficients, p, free.entries, pattern=self, zeros=zeros)

    def raised(self, scatter: Tensor, parameters: Parameters, space: ParameterSpace) -> Parameters:
        assert isinstance(space, FactorSpace)
        loadings = bounded(self.ascend(scatter, space.values(parameters), space).view(space.n_outcomes, -1))
        return Parameters(parameters.beta, correlations(loadings), loadings=loadings)

    def first_guess(self, sigma: Tensor, space: PatternSpace) -> Tensor:
        """Iterated principal axes."""
        shared = (1 - 1 / sigma.inverse().diagonal()).clamp(0.05, 1)
        for _ in range(50):
            values, vectors = torch.linalg.eigh(sigma.diagonal_scatter(shared))
            loadings = bounded((vectors * values.clamp(min=1e-3).sqrt())[:, -self.factors :].flip(1))
            shared = loadings.square().sum(1)
        return loadings.flatten()

    def slopes(self, values: Tensor, space: ParameterSpace) -> Tensor:
        (a, b), loadings = space.entries.T, values.view(space.n_outcomes, -1)
        slopes, each = values.new_zeros(len(a), *loadings.shape), torch.arange(len(a), device=a.device)
        slopes[each, a], slopes[each, b] = loadings[b], loadings[a]
        return slopes.flatten(1)

    def curvature(self, values: Tensor, entry_score: Tensor, space: ParameterSpace) -> Tensor:
        upper = values.new_zeros(space.n_outcomes, space.n_outcomes).index_put(tuple(space.entries.T), entry_score)
        return torch.kron((upper + upper.T).contiguous(), values.new_ones(self.factors).diag())

    def at_limit(self, values: Tensor, n_outcomes: int) -> Tensor:
        uniqueness = 1 - values.view(n_outcomes, -1).square().sum(1)
        return (uniqueness < 1.001 * LEAST_UNIQUENESS).repeat_interleave(self.factors)


@dataclass(frozen=True, kw_only=True)
class FactorSpace(PatternSpace):
    """The coordinates after the coefficients are the loadings, outcome by outcome."""

    pattern: Factor

    def loadings(self, parameters: Parameters) -> Tensor:
        known = parameters.current_loadings()
        if known is not None and known.numel() == len(self.zeros):
            return known
        return bounded(self.pattern.nearest(parameters.sigma, self).view(self.n_outcomes, -1))

    def values(self, parameters: Parameters) -> Tensor:
        return self.loadings(parameters).flatten()

    def unpack(self, coordinates: Tensor) -> Parameters:
        locations, loadings = coordinates[: self.n_coefficients], coordinates[self.n_coefficients :]
        loadings = bounded(loadings.view(self.n_outcomes, -1))
        return Parameters(locations, correlations(loadings), None, loadings).with_locations(
            locations, self.n_thresholds
        )

    @property
    def leading_entries(self) -> Tensor:
        own = torch.arange(self.n_outcomes, device=self.zeros.device).repeat_interleave(self.pattern.factors)
        return torch.stack([own, (own + 1) % self.n_outcomes], dim=1)

    def leading_slopes(self, parameters: Parameters) -> Tensor:
        return torch.ones_like(self.zeros)

    def pinned(self, information: Tensor, parameters: Parameters) -> Tensor:
        k, spare = self.n_coefficients, torch.linalg.qr(turns(self.loadings(parameters)))[0]
        return information + pad(spare @ spare.T, (k, 0, k, 0)) * information.diagonal()[k:].abs().mean()

    def log_volume(self, parameters: Parameters) -> Tensor:
        return (-self.loadings(parameters).square().sum(1)).log1p().sum()

    def log_volume_derivatives(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        loadings = self.loadings(parameters)
        own = 2 / (1 - loadings.square().sum(1, keepdim=True))
        scaled = own * loadings
        blocks = scaled[:, :, None] * scaled[:, None] + torch.diag_embed(own.expand_as(loadings))
        return -scaled.flatten(), torch.block_diag(*blocks)

    def boundary_words(self, places: list[int], outcomes: Sequence[str], parameters: Parameters) -> tuple[str, str]:
        named = ", ".join(dict.fromkeys(outcomes[place // self.pattern.factors] for place in places))
        cause = f"The loadings of {named} reach a length of 1, so the factors alone decide that response."
        return cause, "Fewer factors may also help, or leaving out an outcome that repeats another."

    def near(self, parameters: Parameters) -> ParameterSpace:
        return self
