"""Integration with `covariance_by`: any integrator is run on each level in turn."""

from dataclasses import replace
from functools import cache
from typing import ClassVar

import torch
from torch import Tensor

from torchprobit.inference.coordinates import Coordinates
from torchprobit.inference.e_step import Integrator, Terms, Wanted
from torchprobit.inference.information import Information
from torchprobit.model import Parameters
from torchprobit.model.groups import Rectangle
from torchprobit.model.level_space import LevelSpace
from torchprobit.model.model import Model
from torchprobit.samplers.base import Sampler

#: The attributes that it copies from the integrator that it wraps.
INHERITED = (
    "is_exact",
    "rounding",
    "is_smooth",
    "measures_noise",
    "gives_errors",
    "is_linear",
    "fewest_particles",
    "error_draws",
    "final_budget",
)


class ByLevel(Integrator):
    inside: ClassVar[type[Integrator]]

    def __init__(
        self, sampler: Sampler | None = None, n_particles: int = 0, generator: torch.Generator | None = None
    ) -> None:
        self.n_particles, self.arguments = n_particles, (sampler, n_particles, generator)

    @classmethod
    def information_particles(cls, model: Model, sampler: Sampler) -> tuple[int, int]:
        return cls.inside.information_particles(model.at_level(0), sampler)

    def prepare(self, model: Model, point: Parameters, wanted: Wanted) -> None:
        assert isinstance(model.space, LevelSpace)
        self.space = model.space
        self.points = list[Parameters]()
        self.integrators = list[Integrator]()
        for level in range(len(model.space.spaces)):
            self.points.append(model.space.at_level(level, point))
            self.integrators.append(self.inside(*self.arguments))
            self.integrators[-1].prepare(model.at_level(level), self.points[-1], wanted)

    def parts(self, model: Model) -> list[Rectangle]:
        of_group, found = model.observations._levels_of_groups(), []
        for observations, groups, _ in self.integrators[0].parts(model.at_level(0)):
            scales = None if observations.scales is None else observations.scales.at_level(None)
            levels = of_group[groups]
            whole = replace(observations, _levels=levels, scales=scales)
            found += [Rectangle(whole[levels == level], groups[levels == level], None) for level in levels.unique()]
        return found

    def blocks(self, rectangle: Model, wanted: Wanted) -> list[slice]:
        return self.integrators[0].blocks(rectangle.at_level(0), wanted)

    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        assert batch.observations._levels is not None
        level = int(batch.observations._levels[0])
        places = self.space.places_of(level)
        terms = self.integrators[level](batch.at_level(level), self.points[level], wanted, rows)

        def among_all(part: Tensor) -> Tensor:
            return part.new_zeros(*part.shape[:-1], len(self.space)).index_copy_(-1, places, part)

        scores, errors = (None if part is None else among_all(part) for part in (terms.scores, terms.score_errors))
        second_order = [among_all(among_all(part).mT).mT for part in terms.second_order]
        return replace(terms, scores=scores, score_errors=errors, second_order=second_order)

    def informations(
        self, coordinates: Coordinates, point: Parameters, sums: list[Tensor], score: Tensor
    ) -> tuple[Information | None, Information | None]:
        return self.integrators[0].informations(coordinates, point, sums, score)


@cache
def by_level(kind: type[Integrator]) -> type[Integrator]:
    """A subclass of ByLevel that wraps this kind of integrator."""
    assert kind.coordinates.are_the_models
    return type(
        f"{kind.__name__}ByLevel", (ByLevel,), {"inside": kind} | {name: getattr(kind, name) for name in INHERITED}
    )
