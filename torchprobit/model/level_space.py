"""The space of a fit with `covariance_by`. Theta holds each level's covariance parameters, level after level."""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.model.parameters import Parameters
from torchprobit.model.space import ParameterSpace, small_eigenvalue_cutoff
from torchprobit.model.structures import Batch, Structure, by_group


@dataclass(frozen=True, kw_only=True)
class LevelSpace(ParameterSpace):
    """One space for each level. A point's `sigma` is that of the first level.

    Attributes:
        spaces, labels: each level's space, with no coefficients; and its name, such as `age=22`.
    """

    spaces: tuple[ParameterSpace, ...]
    labels: tuple[str, ...]

    @classmethod
    def of(cls, spaces: Sequence[ParameterSpace], labels: Sequence[str]) -> Self:
        shared = {part.name: getattr(spaces[0], part.name) for part in fields(ParameterSpace)}
        alone = tuple(replace(each, n_coefficients=0, n_thresholds=0, n_scales=0) for each in spaces)
        return cls(**shared, spaces=alone, labels=tuple(labels))

    def of_level(self, level: int) -> ParameterSpace:
        """The space of one level, with the coefficients included."""
        counts: dict[str, Any] = {name: getattr(self, name) for name in ("n_coefficients", "n_thresholds", "n_scales")}
        return replace(self.spaces[level], **counts)

    def at_level(self, level: int, parameters: Parameters) -> Parameters:
        return parameters.with_sigma_of(self.spaces[level].at(self._split(self.values(parameters))[level]))

    def places_of(self, level: int) -> Tensor:
        """The places `[K + n]` of one level's coordinates among all."""
        locations, theta = torch.arange(len(self), device=self.entries.device).tensor_split([self.n_coefficients])
        return torch.cat([locations, self._split(theta)[level]])

    def with_prior(self) -> Self:
        return replace(self, spaces=tuple(each.with_prior() for each in self.spaces))

    def to(self, device: torch.device | str) -> Self:
        return replace(super().to(device), spaces=tuple(each.to(device) for each in self.spaces))

    def _split(self, by_theta: Tensor) -> Sequence[Tensor]:
        return by_theta.split([each.n_theta for each in self.spaces])

    def _each(self, method: str, *points: Parameters) -> list[Any]:
        """Call this method of every level's space, on that level's part of these points."""
        return [
            getattr(space, method)(*(self.at_level(level, each) for each in points))
            for level, space in enumerate(self.spaces)
        ]

    # Points

    @property
    def n_theta(self) -> int:
        return sum(each.n_theta for each in self.spaces)

    def sigma_names(self, outcomes: Sequence[str]) -> list[str]:
        return [
            f"{name[:-1]} | {label}]" if name.endswith("]") else f"{name}[{label}]"
            for space, label in zip(self.spaces, self.labels, strict=True)
            for name in space.sigma_names(outcomes)
        ]

    def values(self, parameters: Parameters) -> Tensor:
        """Theta. A point that has only one sigma gives it to every level."""
        held = parameters._theta
        if held is None or not isinstance(held.space, LevelSpace):
            return self.spaces[0].values(parameters).repeat(len(self.spaces))
        if held.space.spaces is self.spaces:
            return held.values
        return torch.cat(
            [space.values(held.space.at_level(level, parameters)) for level, space in enumerate(self.spaces)]
        )

    def at(self, theta: Tensor) -> Parameters:
        parts = zip(self.spaces, self._split(theta), strict=True)
        return super().at(torch.cat([space.values(space.at(part)) for space, part in parts]))

    @property
    def shown(self) -> Batch:
        return self.spaces[0].shown

    def structure(self, theta: Tensor, batch: Batch) -> Structure:
        plain, parts = replace(batch, _levels=None), self._split(theta)
        if batch._levels is None:
            return self.spaces[0].structure(parts[0], plain)
        used, levels = batch._levels.unique(return_inverse=True)
        return by_group([self.spaces[level].structure(parts[level], plain) for level in used.tolist()], levels)

    def reported(self, parameters: Parameters) -> tuple[ParameterSpace, Tensor | None]:
        spaces, slopes = zip(*self._each("reported", parameters), strict=True)
        ones = self._split(torch.ones_like(self.values(parameters)))
        whole = torch.cat([one if slope is None else slope for one, slope in zip(ones, slopes, strict=True)])
        return replace(self, spaces=spaces), pad(whole, (self.n_coefficients, 0), value=1)

    def entry_of_coordinate(self) -> dict[int, tuple[int, int]]:
        return {}

    def are_variances(self) -> Tensor:
        return torch.cat(self._each("are_variances"))

    def range_of(self, place: int) -> tuple[float, float]:
        level, local = divmod(place, self.spaces[0].n_theta)
        return self.spaces[level].range_of(local)

    def zero_if_independent(self) -> Tensor:
        return torch.cat(self._each("zero_if_independent"))

    def null_is_at_a_bound(self) -> bool:
        return self.spaces[0].null_is_at_a_bound()

    # How far sigma moves, and the weak prior

    def metric(self, parameters: Parameters) -> Tensor:
        return torch.block_diag(*self._each("metric", parameters))

    def variance_ratios(self, old: Parameters, new: Parameters) -> Tensor:
        return torch.cat(self._each("variance_ratios", old, new))

    def sensitivities(self, parameters: Parameters) -> Tensor:
        return torch.cat(self._each("sensitivities", parameters))

    def log_determinant(self, parameters: Parameters) -> Tensor:
        return torch.stack(self._each("log_determinant", parameters)).sum()

    def log_determinant_derivatives(self, parameters: Parameters) -> tuple[Tensor, Tensor]:
        scores, informations = zip(*self._each("log_determinant_derivatives", parameters), strict=True)
        return torch.cat(scores), torch.block_diag(*informations)

    # The boundary

    def least_eigenvalue(self, parameters: Parameters) -> float:
        return min(self._each("least_eigenvalue", parameters))

    def is_singular(self, parameters: Parameters) -> bool:
        return any(self._each("is_singular", parameters))

    def _nearly_singular_levels(self, parameters: Parameters) -> list[bool]:
        least = self._each("least_eigenvalue", parameters)
        return [each < small_eigenvalue_cutoff(min(least)) for each in least]

    def singular_boundary(self, parameters: Parameters, score: Tensor) -> tuple[Tensor, Tensor] | None:
        found = [
            space.singular_boundary(self.at_level(level, parameters), level_score)
            if is_near
            else (level_score.diag()[:, :0], level_score.diag() * 0)
            for level, (space, level_score, is_near) in enumerate(
                zip(self.spaces, self._split(score), self._nearly_singular_levels(parameters), strict=True)
            )
        ]
        if None in found:
            return None
        across, curvatures = zip(*filter(None, found), strict=True)
        return torch.block_diag(*across), torch.block_diag(*curvatures)

    def near_singularity(self, parameters: Parameters) -> Tensor:
        marks = zip(self._each("near_singularity", parameters), self._nearly_singular_levels(parameters), strict=True)
        return torch.cat([marked & is_near for marked, is_near in marks])

    def variance_range(self, parameters: Parameters) -> float:
        return max(self._each("variance_range", parameters))

    def bound_normals(self, parameters: Parameters) -> Tensor:
        return torch.block_diag(*self._each("bound_normals", parameters))

    def at_limit(self, parameters: Parameters) -> Tensor:
        return torch.cat(self._each("at_limit", parameters))

    def boundary_words(self, places: list[int], outcomes: Sequence[str], parameters: Parameters) -> tuple[str, str]:
        names = self.sigma_names(outcomes)
        levels = ", ".join(dict.fromkeys(self.labels[place // self.spaces[0].n_theta] for place in places))
        cause = (
            f"The likelihood is highest at the edge of what {', '.join(names[place] for place in places[:10])} may be."
        )
        return cause, f"The rows with {levels} may be too few to tell a covariance."
