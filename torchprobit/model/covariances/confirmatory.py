"""Confirmatory factors:  sigma = A C A' + diag(u),  with a unit diagonal.

The loadings A `[p, Q]` are zero outside a pattern, C holds the factors' correlations, and u the uniquenesses. Theta is
the free loadings, factor by factor, and then the free correlations.
"""

from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from typing import Self

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.covariances.base import Covariance
from torchprobit.model.covariances.factor import LEAST_UNDER_PRIOR, LEAST_UNIQUENESS
from torchprobit.model.covariances.function_space import FunctionSpace
from torchprobit.model.parameters import Parameters
from torchprobit.model.space import NEARLY_SINGULAR, ParameterSpace, variance_ratios
from torchprobit.model.structures import MOST_DENSE, Batch, LowRank, Structure
from torchprobit.numerics.derivatives import curvature_of, gradient_of, slopes_of
from torchprobit.options import option

#: Starting values give each item at least this uniqueness and each loading at least this size. That keeps them clear of
#: the boundary, and of zero loadings, where the likelihood has no slope.
FIRST_UNIQUENESS, FIRST_LOADING = 0.2, 0.1
#: The pattern is not identified if the Jacobian of sigma has a singular value below this. Its square is well above the
#: rounding error of the eigenvalues from which it is found.
DEPENDENT = 1e-6


class Confirmatory(Covariance):
    """Named factors, each with the items that load on it.

    Args:
        factors: the items of each factor, by its name. The first one loads positively.
        outcomes: all p, in order. `fit` gives them, and until then the items may be patterns such as `N*`.
        fixed: values of loadings and correlations, by their names.
    """

    needs_occasions, starts_independent, _most_outcomes = True, False, MOST_DENSE

    def __init__(
        self,
        *,
        factors: Mapping[str, Sequence[str]],
        outcomes: Sequence[str] = (),
        fixed: Mapping[str, float] | None = None,
    ) -> None:
        self.factors = {name: [*items] for name, items in factors.items()}
        self.outcomes, self.fixed = [*outcomes], dict(fixed or {})
        #: `[Q]`: -1 for a factor that is shown the other way round from how it was fitted.
        self.signs = [1.0] * len(self.factors)

    def all_names(self) -> list[str]:
        """The names of every entry of A, row by row, and of C's upper triangle."""
        loadings = [f"loading[{item}, {name}]" for item in self.outcomes for name in self.factors]
        return loadings + [f"cor[{one}, {other}]" for one, other in combinations(self.factors, 2)]

    def names(self, outcomes: Sequence[str]) -> list[str]:
        loadings = [f"loading[{item}, {name}]" for name, items in self.factors.items() for item in items]
        correlations = self.all_names()[len(self.outcomes) * len(self.factors) :]
        return [name for name in loadings + correlations if name not in self.fixed]

    @cached_property
    def _layout(self) -> tuple[list[int], list[float]]:
        """Each free parameter's place among all the names, and the values of the others."""
        places = {name: place for place, name in enumerate(self.all_names())}
        return [places[name] for name in self.names(())], [self.fixed.get(name, 0.0) for name in places]

    @cached_property
    def _firsts(self) -> list[int]:
        """Each factor's first item, among those whose loading is not held at zero."""
        kept = (
            [item for item in items if self.fixed.get(f"loading[{item}, {name}]") != 0] or items
            for name, items in self.factors.items()
        )
        return [self.outcomes.index(items[0]) for items in kept]

    def matrices(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        """The loadings A and the correlations C."""
        places, held = self._layout
        p = len(self.outcomes)
        q = len(self.factors)
        entries = theta.new_tensor(held).index_put((theta.new_tensor(places, dtype=torch.long),), theta)
        upper = theta.new_zeros(q, q).index_put(
            tuple(torch.triu_indices(q, q, 1, device=theta.device)), entries[p * q :]
        )
        return entries[: p * q].view(p, q), upper + upper.T + theta.new_ones(q).diag()

    def theta_of(self, loadings: Tensor, correlations: Tensor) -> Tensor:
        """The free entries `[..., n]` of matrices `[..., p, Q]` and `[..., Q, Q]`."""
        a, b = torch.triu_indices(len(self.factors), len(self.factors), 1, device=loadings.device)
        return torch.cat([loadings.flatten(-2), correlations[..., a, b]], dim=-1)[..., self._layout[0]]

    def slopes(self, values: Tensor, space: FunctionSpace) -> Tensor:
        loadings, correlations = self.matrices(values)
        i, j = space.entries.T
        items = values.new_ones(len(loadings)).diag()[..., None]
        across = (loadings @ correlations)[:, None]
        by_pair = loadings[i, :, None] * loadings[j, None]
        return self.theta_of(items[i] * across[j] + items[j] * across[i], by_pair + by_pair.mT) * (i != j)[:, None]

    def structure(self, theta: Tensor, batch: Batch) -> Structure:
        """The same covariance on independent factors. The search never steps to a C that is not positive definite."""
        loadings, correlations = self.matrices(theta)
        loadings = loadings @ torch.linalg.cholesky_ex(correlations)[0]
        return LowRank(loadings, 1 - loadings.square().sum(1))

    def space(self, free: ParameterSpace) -> "ConfirmatorySpace":
        return ConfirmatorySpace.of(self, free)

    def initial_theta(self, batch: Batch) -> Tensor:
        """An arbitrary point with no ties or zeros, as far as the fixed values allow."""
        sizes = torch.arange(len(self._layout[0]), dtype=torch.float64, device="cpu").square().sin()
        loadings, correlations = self.matrices(0.5 + sizes / 5)
        free_loadings = loadings / (loadings != 0).sum(1, keepdim=True).clamp(min=1)
        return self.theta_of(free_loadings, correlations / (2 * len(correlations)))

    def first_guess(self, sigma: Tensor, space: FunctionSpace) -> Tensor:
        """Factor by factor, largest first, the principal axis of the residual correlations of its items."""
        theta = space.initial_theta
        pattern, correlations = self.matrices(theta)
        residual = sigma.clone().fill_diagonal_(0)
        loadings = torch.zeros_like(pattern)
        for factor in pattern.count_nonzero(0).argsort(descending=True, stable=True).tolist():
            (items,) = pattern[:, factor].nonzero().T
            block = residual[items][:, items]
            values, vectors = torch.linalg.eigh(block + block.abs().amax(1).diag())
            axis = vectors[:, -1] * values[-1].clamp(min=0).sqrt()
            given = self.matrices(theta * 0)[0][items, factor]
            axis = axis if (axis @ given if given.any() else axis[items == self._firsts[factor]]) >= 0 else -axis
            loadings[items, factor] = axis.abs().clamp(min=FIRST_LOADING).copysign(axis)
            residual -= loadings[:, factor].outer(loadings[:, factor]).fill_diagonal_(0)
        return space.within_bounds(self.theta_of(loadings, correlations * 0))

    def reported(self, values: Tensor) -> tuple[Covariance, Tensor | None]:
        """With each factor's first item loading positively, unless a fixed loading settles its sign.

        Factors with a fixed correlation other than zero can only change sign together, and follow the first of them.
        """
        loadings, _ = self.matrices(values)
        held, linked = self.matrices(values * 0)
        other = copy(self)
        together = (linked != 0).to(values).matrix_power(len(linked)) > 0
        is_reversed = (loadings[self._firsts].diagonal() < 0)[together.int().argmax(1)]
        other.signs = (1 - 2.0 * (is_reversed & ~(together & held.any(0)).any(1))).tolist()
        return other, other._theta_from(self, torch.ones_like(values))

    def _theta_from(self, other: Covariance, theta: Tensor) -> Tensor | None:
        if not isinstance(other, Confirmatory) or other.names(()) != self.names(()):
            return None
        signs = theta.new_tensor(self.signs) * theta.new_tensor(other.signs)
        return theta * self.theta_of(signs.expand(len(self.outcomes), -1), signs.outer(signs))


@dataclass(frozen=True, kw_only=True)
class ConfirmatorySpace(FunctionSpace):
    """The space of a confirmatory model. At its boundary a uniqueness vanishes, or C is singular."""

    covariance: Confirmatory
    least_uniqueness: float = LEAST_UNIQUENESS

    def with_prior(self) -> Self:
        return replace(self, least_uniqueness=LEAST_UNDER_PRIOR)

    def uniquenesses(self, theta: Tensor) -> Tensor:
        loadings, correlations = self.covariance.matrices(theta)
        return 1 - (loadings @ correlations * loadings).sum(1)

    def _are_bound(self, theta: Tensor) -> Tensor:
        """`[p]`: the items that have reached the least uniqueness."""
        return self.uniquenesses(theta) < 1.001 * self.least_uniqueness

    def within_bounds(self, theta: Tensor, least: float | None = None) -> Tensor:
        """Shrink the free loadings of any item whose uniqueness is below the least allowed."""
        if not (short := (least or self.least_uniqueness) - self.uniquenesses(theta)).max() > 0:
            return theta
        loadings, correlations = self.covariance.matrices(theta)
        held = self.covariance.matrices(theta * 0)[0]
        # The share s of them that is taken off solves  a s^2 - 2 b s + short = 0.
        free = loadings - held
        a, b = (free @ correlations * free).sum(1), (free @ correlations * loadings).sum(1)
        root = (b.square() - a * short).where(short > 0, 1.0).clamp(min=1e-300).sqrt()
        share = (short / (b + root).where(short > 0, 1.0)).clamp(0, 1)
        return self.covariance.theta_of(loadings - share[:, None] * free, correlations)

    def at(self, theta: Tensor) -> Parameters:
        point = super().at(theta)
        structure = point._structure(self.shown)
        assert isinstance(structure, LowRank)
        return point._with(loadings=structure.loadings)

    def start_from(self, correlations: Tensor) -> Tensor:
        """Starting values of theta, from a rough correlation matrix `[p, p]` of the items."""
        first = self.within_bounds(self.covariance.first_guess(correlations, self), FIRST_UNIQUENESS)
        nearest = self.within_bounds(self.covariance.nearest(correlations, self), FIRST_UNIQUENESS)
        trials = nearest, (first + nearest) / 2, first, self.initial_theta
        if (found := next((each for each in trials if self._least_eigenvalue(each) > NEARLY_SINGULAR), None)) is None:
            found = next((each for each in trials if self._least_eigenvalue(each) > 0), None)
        if found is None:
            raise ProbitError(
                "The fixed loadings and correlations leave no positive definite covariance to start from."
            )
        return found

    def require_identified(self, together: Tensor, where: str = "") -> None:
        """Refuse a pattern whose parameters the observed correlations do not determine.

        `together` `[p, p]` marks the pairs of items that some row has. The Jacobian of their correlations must have
        full rank at an arbitrary point.
        """
        slopes = self.covariance.slopes(self.initial_theta, self)
        if not (is_open := _undetermined(slopes[together[tuple(self.entries.T)]])).any():
            return
        names = [name for name, marked in zip(self.covariance.names(()), is_open.tolist(), strict=True) if marked]
        few = [
            name
            for name, items in self.covariance.factors.items()
            if len(items) < 3 and any(each.endswith(f", {name}]") for each in names)
        ]
        if not _undetermined(slopes).any():
            cause = f"some of its items are never observed together{where}"
        elif few:
            cause = f"{', '.join(few)} needs a third item, or two items and a correlation with another factor"
        elif self.n_theta > len(slopes):
            cause = f"it has {self.n_theta} parameters for {len(slopes)} correlations"
        else:
            cause = "its factors can be mixed with each other, since too few items tell them apart"
        raise ProbitError(
            f"The pattern of factors is not identified: {cause}. The data cannot tell {', '.join(names[:8])}"
            f"{' and more' * (len(names) > 8)}. Change the pattern, or hold some of those with {option('fixed')}."
        )

    def zero_if_independent(self) -> Tensor:
        """With no loadings the correlations mean nothing, so the usual tests do not hold."""
        return self.zeros.bool()

    def range_of(self, place: int) -> tuple[float, float]:
        """A loading beside others on correlated factors may exceed 1."""
        loadings, _ = self.covariance.matrices(torch.ones_like(self.zeros))
        counts = self.covariance.theta_of(
            loadings.count_nonzero(1)[:, None].expand_as(loadings).to(loadings),
            -self.zeros.new_ones(loadings.shape[1], loadings.shape[1]),
        )
        end = {-1: 1.0, 1: (1 - self.least_uniqueness) ** 0.5}.get(int(counts[place]), torch.inf)
        return -end, end

    def variance_ratios(self, old: Parameters, new: Parameters) -> Tensor:
        before, after = self.values(old), self.values(new)
        of_factors = variance_ratios(self.covariance.matrices(before)[1], self.covariance.matrices(after)[1])
        ratios = torch.cat([of_factors, self.uniquenesses(after) / self.uniquenesses(before)])
        return torch.cat([super().variance_ratios(old, new), ratios]) if ratios.min() > 0 else ratios * 0

    def _log_determinant(self, theta: Tensor) -> Tensor:
        root = torch.linalg.cholesky(self.covariance.matrices(theta)[1])
        return self.uniquenesses(theta).log().sum() + 2 * root.diagonal().log().sum()

    def log_determinant(self, parameters: Parameters) -> Tensor:
        return self._log_determinant(self.values(parameters))

    def log_determinant_derivatives(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        theta = self.values(parameters)
        return gradient_of(self._log_determinant, theta), -curvature_of(
            self._log_determinant, theta, theta.new_ones(())
        )

    def _least_eigenvalue(self, theta: Tensor) -> float:
        """The least eigenvalue of C, or 0 if some uniqueness is not positive."""
        return float(
            torch.linalg.eigvalsh(self.covariance.matrices(theta)[1])[0] * (self.uniquenesses(theta).min() > 0)
        )

    def least_eigenvalue(self, parameters: Parameters) -> float:
        return self._least_eigenvalue(self.values(parameters))

    def near_singularity(self, parameters: Parameters) -> Tensor:
        loadings, correlations = self.covariance.matrices(self.values(parameters))
        least_vector = torch.linalg.eigh(correlations)[1][:, 0].square()
        shares = least_vector.outer(least_vector)
        return self.covariance.theta_of(loadings * 0, shares) >= shares.triu(1).max() / 10

    def bound_normals(self, parameters: Parameters) -> Tensor:
        theta = self.values(parameters)
        if not (is_bound := self._are_bound(theta)).any():
            return theta.new_zeros(0, self.n_theta)
        slopes = -slopes_of(self.uniquenesses, theta)[is_bound]
        return torch.nn.functional.normalize(slopes[slopes.any(1)])

    def at_limit(self, parameters: Parameters) -> Tensor:
        """The loadings of an item that has reached the least uniqueness."""
        theta = self.values(parameters)
        loadings, correlations = self.covariance.matrices(theta)
        return self.covariance.theta_of(self._are_bound(theta)[:, None].expand_as(loadings), correlations > 2)

    def boundary_words(self, places: list[int], outcomes: Sequence[str], parameters: Parameters) -> tuple[str, str]:
        is_bound = self._are_bound(self.values(parameters)).tolist()
        if named := ", ".join(name for name, marked in zip(outcomes, is_bound, strict=True) if marked):
            return f"The factors leave {named} no variance of its own.", "An item may repeat another."
        names = ", ".join(self.covariance.names(())[place] for place in places)
        return (
            f"The likelihood rises until the factors cannot be told apart, through {names}.",
            "Two of them may be one.",
        )


def _undetermined(slopes: Tensor) -> Tensor:
    """Marks `[n]` of the parameters that take part in the null space of this Jacobian `[F, n]`."""
    values, vectors = torch.linalg.eigh(slopes.T @ slopes)
    return vectors[:, values < DEPENDENT**2].abs().sum(1) > 1e-4
