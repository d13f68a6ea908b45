"""The covariances of a batch of groups, in the forms that an integrator can make use of.

A structure is shared by all N groups of p members, or else each of its tensors has a first dimension for the groups.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.compact import Compact
from torchprobit.errors import ProbitError
from torchprobit.memory import require_memory
from torchprobit.model.effects.terms import Effects
from torchprobit.numerics.linalg import cholesky
from torchprobit.numerics.places import marked_first, products_between, taken

#: The most members of a group whose covariance is integrated as a dense matrix. An unstructured one then has 4,950
#: parameters.
MOST_DENSE = 100


@dataclass(frozen=True)
class Batch:
    """The data on which a covariance may depend, for N groups with `size` members each.

    Attributes:
        times: `[N, size]`, in units of the typical gap, if they differ between groups.
        columns: `[N, size, c]`, the members' values of the covariance's `data_columns`. A smaller group is padded with
            copies of its last member, which are left out of its likelihood.
        present: `[N, size]`, given with the columns: true for real members, and false for padding.
    """

    size: int
    times: Tensor | None = None
    columns: Tensor | None = None
    present: Tensor | None = None
    #: `[N, size]`, the outcomes that each group has, if not all. A covariance is asked for all, and never sees this.
    _places: Tensor | None = None
    #: The groups' random effects, which are added to what a covariance gives for their rows.
    _effects: Effects | None = None
    #: `[N]`, each group's level of `covariance_by`.
    _levels: Tensor | None = None

    @property
    def has_data(self) -> bool:
        return any(part is not None for part in (self.times, self.columns, self._places, self._effects, self._levels))


class Structure(Compact, ABC):
    """The covariance of a batch, in some form. `dense` is its matrix, `[p, p]` or `[N, p, p]`."""

    dense: Tensor

    @property
    @abstractmethod
    def variances(self) -> Tensor:
        """The diagonal, `[p]` or `[N, p]`."""

    @property
    def is_shared(self) -> bool:
        return self.variances.ndim == 1

    @property
    def room(self) -> Tensor:
        """How far a large group is from a singularity that a few of its members would not show: 1 if far, 0 if
        there.
        """
        return self.variances.new_ones(())

    @abstractmethod
    def require_valid(self) -> None:
        """Refuse one that is not positive definite."""

    @abstractmethod
    def __getitem__(self, groups: slice | Tensor) -> Self: ...

    def to(self, dtype: torch.dtype) -> Self:
        parts = {name: vars(self)[name].to(dtype) for name in self.__match_args__}  # type: ignore[attr-defined]
        return type(self)(**parts)

    @abstractmethod
    def marginal(self, places: Tensor) -> Self:
        """The covariance of the members at some ascending places: `[m]` for all groups, or `[N, m]` for each."""

    @abstractmethod
    def without(self, absent: Tensor) -> Self:
        """The same with the padding members, marked in `absent` `[N, p]`, made unable to affect the others."""

    def spread(self, present: Tensor) -> Self:
        """Move each group's first members to the places marked in `present` `[N, p]`, and treat the rest as padding."""
        return self.marginal((present.cumsum(1) - 1).clamp(min=0)).without(~present)

    @abstractmethod
    def correlated(self, noise: Tensor) -> Tensor:
        """From independent standard normals `[N, p, M]` to normals with this covariance."""


@dataclass(frozen=True)
class Dense(Structure):
    """Any covariance `[p, p]`, or one for each group `[N, p, p]`."""

    dense: Tensor

    def __post_init__(self) -> None:
        _require_shape(
            self.dense, "Dense takes [p, p] or [N, p, p]", lambda shape: len(shape) in (2, 3) and shape[-1] == shape[-2]
        )

    @property
    def variances(self) -> Tensor:
        return self.dense.diagonal(dim1=-2, dim2=-1)

    def require_valid(self) -> None:
        cholesky(self.dense)

    def __getitem__(self, groups: slice | Tensor) -> Self:
        return self if self.is_shared else replace(self, dense=self.dense[groups])

    def marginal(self, places: Tensor) -> Self:
        pairs = places[..., None] * self.dense.shape[-1] + places[..., None, :]
        return replace(self, dense=taken(self.dense.flatten(-2), pairs.flatten(-2)).unflatten(-1, pairs.shape[-2:]))

    def without(self, absent: Tensor) -> Self:
        identity = self.dense.new_ones(absent.shape[1]).diag()
        return replace(self, dense=identity.where(absent[:, :, None] | absent[:, None], self.dense))

    def correlated(self, noise: Tensor) -> Tensor:
        return cholesky(self.dense) @ noise


@dataclass(frozen=True)
class LowRank(Structure):
    """v L L' + diag(u): the members share Q factors, and each has a uniqueness.

    Attributes:
        loadings: L, `[p, Q]` or `[N, p, Q]`.
        uniquenesses: u, `[p]` or `[N, p]`, or one number for all; all positive.
        factor_variance: v, one number for all. It may be negative, as far as the matrix stays positive definite.
    """

    loadings: Tensor
    uniquenesses: Tensor
    factor_variance: Tensor = 1.0  # type: ignore[assignment]

    def __post_init__(self) -> None:
        like = self.loadings
        _require_shape(like, "LowRank takes loadings [p, Q] or [N, p, Q]", lambda shape: len(shape) in (2, 3))
        given = like.new_full((), self.uniquenesses) if isinstance(self.uniquenesses, Real) else self.uniquenesses
        _require_shape(
            given,
            f"With loadings {[*like.shape]}, LowRank takes uniquenesses [p] or [N, p]",
            lambda shape: (
                len(shape) < 3
                and all(1 in pair or pair[0] == pair[1] for pair in zip(shape[::-1], like.shape[-2::-1], strict=False))
            ),
        )
        loadings, uniquenesses = torch.broadcast_tensors(like, given[..., None])
        variance = torch.as_tensor(self.factor_variance, dtype=like.dtype, device=like.device).reshape(())
        vars(self).update(loadings=loadings, uniquenesses=uniquenesses[..., 0], factor_variance=variance)

    @cached_property
    def dense(self) -> Tensor:  # type: ignore[override]
        _require_memory_for_dense(self.uniquenesses)
        whole = self.factor_variance * self.loadings @ self.loadings.mT
        return whole.diagonal_scatter(self.variances, dim1=-2, dim2=-1)

    @property
    def variances(self) -> Tensor:
        return self.factor_variance * self.loadings.square().sum(-1) + self.uniquenesses

    def __getitem__(self, groups: slice | Tensor) -> Self:
        if self.is_shared:
            return self
        return replace(self, loadings=self.loadings[groups], uniquenesses=self.uniquenesses[groups])

    def marginal(self, places: Tensor) -> Self:
        loadings = torch.stack([taken(column, places) for column in self.loadings.unbind(-1)], dim=-1)
        return replace(self, loadings=loadings, uniquenesses=taken(self.uniquenesses, places))

    @property
    def room(self) -> Tensor:
        return (
            (1 + self.factor_variance * (self.loadings.square().sum(-1) / self.uniquenesses).sum(-1)).min().clamp(max=1)
        )

    def require_valid(self) -> None:
        if not (self.uniquenesses > 0).all():
            raise ProbitError("The covariance is not positive definite: a member has no variance of its own.")
        if not self.room > 0:
            raise ProbitError(
                "The covariance is not positive definite: a group is too large for its negative correlation."
            )

    def without(self, absent: Tensor) -> Self:
        return replace(self, loadings=self.loadings * ~absent[..., None])

    def correlated(self, noise: Tensor) -> Tensor:
        """Multiply by the symmetric root of I + v C C', where C is L divided by the square roots of u."""
        self.require_valid()
        deviations = self.uniquenesses.sqrt()[..., None]
        slopes = self.loadings / deviations
        values, vectors = torch.linalg.eigh(slopes.mT @ slopes)
        stretch = self.factor_variance / (1 + (1 + self.factor_variance * values).sqrt())
        axes = slopes @ vectors
        return deviations * (noise + (axes * stretch[..., None, :]) @ (axes.mT @ noise))


@dataclass(frozen=True)
class Markov(Structure):
    """A series with variances of 1, in which each member depends on the earlier ones only through the last of them.

    Attributes:
        correlations: `[p - 1]` or `[N, p - 1]`, of each member with the next. The others are their products.
    """

    correlations: Tensor

    def __post_init__(self) -> None:
        _require_shape(self.correlations, "Markov takes [p - 1] or [N, p - 1]", lambda shape: len(shape) in (1, 2))

    @cached_property
    def dense(self) -> Tensor:  # type: ignore[override]
        _require_memory_for_dense(self.variances)
        places = torch.arange(self.variances.shape[-1], device=self.correlations.device)
        upper = pad(self.correlations, (1, 0))[..., None, :].where(places[:, None] < places, 1.0).cumprod(-1)
        return upper.where(places[:, None] < places, upper.mT)

    @property
    def variances(self) -> Tensor:
        return self.correlations.new_ones(*self.correlations.shape[:-1], self.correlations.shape[-1] + 1)

    def __getitem__(self, groups: slice | Tensor) -> Self:
        return self if self.is_shared else replace(self, correlations=self.correlations[groups])

    def require_valid(self) -> None:
        if not (self.correlations.abs() <= 1).all():
            raise ProbitError("The covariance is not positive definite: neighbours have a correlation beyond 1.")

    def marginal(self, places: Tensor) -> Self:
        return replace(self, correlations=products_between(self.correlations, places))

    def without(self, absent: Tensor) -> Self:
        """An absent member between two others still carries the dependence from one to the other."""
        before = (~absent).cumsum(1) > 0
        after = (~absent).flip(1).cumsum(1).flip(1) > 0
        return replace(self, correlations=self.correlations * (before[:, :-1] & after[:, 1:]))

    def spread(self, present: Tensor) -> Self:
        """Absent members between two others share out their correlation r, so that no two members are the same."""
        order = marked_first(present)
        places = (present.cumsum(1) - 1).clamp(min=0)[:, :-1]
        links = taken(self.correlations, places)
        n_absent = (order.diff().gather(1, places) - 1).clamp(min=0)
        share = ((1 + links.square()) / 2).sqrt().where(n_absent > 0, 1.0)  # Between |r| and 1.
        links = (links / share).where(present[:, 1:], share ** (1 / n_absent.clamp(min=1).to(share)))
        return replace(self, correlations=links).without(~present)

    def correlated(self, noise: Tensor) -> Tensor:
        """z_t = r z_(t-1) + sqrt(1 - r^2) e_t, in steps that double, so that a long series takes only a few."""
        self.require_valid()
        links = pad(self.correlations, (1, 0))[..., None]
        values, lag = noise * (1 - links.square()).sqrt(), 1
        while lag < noise.shape[1]:
            values = values + links * pad(values[:, :-lag], (0, 0, lag, 0))
            links = links * pad(links[..., :-lag, :], (0, 0, lag, 0))
            lag = 2 * lag
        return values


def by_group(structures: Sequence[Structure], choices: Tensor) -> Structure:
    """One structure in which group i takes its covariance from `structures[choices[i]]`."""
    groups = torch.arange(len(choices), device=choices.device)

    def chosen(parts: list[Tensor]) -> Tensor:
        return torch.stack(parts)[choices] if structures[0].is_shared else torch.stack(parts)[choices, groups]

    if len(series := [each for each in structures if isinstance(each, Markov)]) == len(structures):
        return Markov(chosen([each.correlations for each in series]))
    factors = [each for each in structures if isinstance(each, LowRank) and each.factor_variance > 0]
    if len(factors) == len(structures):
        loadings = chosen([each.loadings * each.factor_variance.sqrt() for each in factors])
        return LowRank(loadings, chosen([each.uniquenesses for each in factors]))
    return structures[0] if len(structures) == 1 else Dense(chosen([each.dense for each in structures]))


def _require_shape(given: object, wanted: str, suits: Callable[[torch.Size], bool]) -> None:
    if not isinstance(given, Tensor) or not suits(given.shape):
        found = f"the shape {[*given.shape]}" if isinstance(given, Tensor) else f"a {type(given).__name__}"
        raise ProbitError(f"{wanted} as a tensor, and was given {found}.")


def _require_memory_for_dense(variances: Tensor) -> None:
    p = variances.shape[-1]
    require_memory(32 * variances.numel() * p, f"The covariances of {p:,} outcomes", variances.device)
