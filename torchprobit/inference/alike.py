"""Small groups with random effects, many of which have the same covariance, as twins of one zygosity do.

Such groups are integrated like the rows of a table with one sigma, which is several times as quick. The other groups
are integrated one covariance at a time.
"""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchprobit.inference.e_step import Integrator, Task, Terms, Wanted
from torchprobit.inference.integrators import PartlyExact, Quadrature
from torchprobit.inference.pathwise import ExactPathwise, Pathwise
from torchprobit.model import Parameters
from torchprobit.model.covariances import Covariance
from torchprobit.model.covariances.function_space import FunctionSpace
from torchprobit.model.groups import Rectangle, by_points
from torchprobit.model.merging import identical_rows
from torchprobit.model.model import Model
from torchprobit.model.space import ParameterSpace
from torchprobit.model.structures import Batch, Dense, Structure
from torchprobit.numerics.quadrature import MOST_DIMENSIONS

#: Groups with the same covariance get a separate batch if there are at least this many. It affects only speed.
FEWEST_ALIKE = 100
#: They do not if they have more cells than this, since Louis's terms grow with the fourth power of the cells.
MOST_CELLS = 24


class _OfOneGroup(Covariance):
    """The covariance of one group with its random effects, presented as the sigma of a plain table."""

    def __init__(self, space: ParameterSpace, group: Batch) -> None:
        self.whole, self.group = space, group

    def names(self, outcomes: Sequence[str]) -> list[str]:
        return [*map(str, range(self.whole.n_theta))]

    def structure(self, theta: Tensor, batch: Batch) -> Structure:
        return Dense(self.whole.structure(theta, self.group).dense[0])


class PartlyAlike(Pathwise):
    """`PartlyExact` for the groups that share a covariance, and `Pathwise` for the others."""

    @classmethod
    def takes(cls, task: Task) -> bool:
        return task.model.observations._effects is not None and super().takes(task)

    def parts(self, model: Model) -> list[Rectangle]:
        if "_alike" not in vars(model):
            vars(model)["_alike"] = [part for each in model.rectangles for part in _by_covariance(each)]
        return vars(model)["_alike"]

    def prepare(self, model: Model, point: Parameters, wanted: Wanted) -> None:
        super().prepare(model, point, wanted)
        self.with_one_sigma: Integrator = Quadrature()
        if not self.is_exact:
            self.with_one_sigma = PartlyExact(self.sampler, self.n_particles, torch.Generator(point.beta.device))
            self.with_one_sigma.streams = self.streams
        self.with_one_sigma.prepare(model, point, wanted)

    def blocks(self, rectangle: Model, wanted: Wanted) -> list[slice]:
        if (shared := _with_one_sigma(rectangle)) is None:
            return super().blocks(rectangle, wanted)
        return self.with_one_sigma.blocks(shared, wanted)

    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        if (shared := _with_one_sigma(batch)) is None:
            return super().__call__(batch, point, wanted, rows)
        return self.with_one_sigma(shared, shared.space.unpack(batch.space.pack(point)), wanted, rows)


class ExactPartlyAlike(PartlyAlike, ExactPathwise):
    """`PartlyAlike` by quadrature throughout."""


def _by_covariance(whole: Rectangle) -> list[Rectangle]:
    """Split a batch into parts whose groups share a covariance, and one part for the rest."""
    rows, effects = whole.observations, whole.observations._effects
    assert effects is not None
    if len(rows) < FEWEST_ALIKE or rows.lower.shape[1] > MOST_CELLS:
        return [whole]
    kinds = identical_rows([effects.design, *effects.correlations, *filter(torch.is_tensor, [effects.contrasts])])
    kinds = kinds.where(kinds.bincount()[kinds] >= FEWEST_ALIKE, -1)
    parts = []
    for kind in kinds.unique().tolist():
        (members,) = (kinds == kind).nonzero().T
        part = Rectangle(
            replace(rows[members], _effects=replace(effects[members], are_alike=kind >= 0)), whole.groups[members], None
        )
        parts += (
            by_points(part, MOST_DIMENSIONS, has_one_matrix=True) if kind >= 0 and rows.scales is not None else [part]
        )
    return parts


def _with_one_sigma(batch: Model) -> Model | None:
    """The batch as a model with one sigma and no random effects; None unless its groups share a covariance."""
    rows, space = batch.observations, batch.space
    if rows._effects is None or not rows._effects.are_alike:
        return None
    p, like = rows.lower.shape[1], rows.weights
    shared = FunctionSpace(
        space.n_coefficients,
        p,
        torch.triu_indices(p, p, device=like.device).T,
        n_thresholds=space.n_thresholds,
        n_scales=space.n_scales,
        covariance=_OfOneGroup(space, rows[:1]._batch),
        zeros=like.new_zeros(space.n_theta),
    )
    return replace(batch, observations=replace(rows, _effects=None), space=shared)
