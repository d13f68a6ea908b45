"""Confirmatory factors: the derivatives of a factor model with all its loadings free, taken back to the pattern's."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import one_hot, pad

from torchprobit.inference.e_step import Integrator, Task, Terms, Wanted
from torchprobit.inference.factors.layout import Layout
from torchprobit.inference.factors.louis import Request, information_sums
from torchprobit.inference.factors.scores import row_scores
from torchprobit.model import Parameters
from torchprobit.model.covariances import Factor
from torchprobit.model.covariances.confirmatory import ConfirmatorySpace
from torchprobit.model.covariances.factor import FactorSpace
from torchprobit.model.model import Model
from torchprobit.model.structures import LowRank
from torchprobit.numerics.compiled import LANES
from torchprobit.numerics.derivatives import curvature_of, slopes_of
from torchprobit.samplers.base import Diagnostics
from torchprobit.samplers.factors import ROUNDING, factor_blocks

#: For standard errors, the information takes one in this many of the score's particles. Its noise averages over the
#: rows.
FOR_ERRORS = 16


class OverPattern(Integrator):
    """Importance sampling of each row's factors, for a confirmatory factor model."""

    is_smooth, measures_noise, is_linear, fewest_particles, rounding = True, True, True, 64, ROUNDING
    final_budget = 2**25

    @classmethod
    def takes(cls, task: Task) -> bool:
        is_discrete = task.is_normal and task.model.observations.scales is None
        return task.sampler._algorithm == "factors" and is_discrete and isinstance(task.model.space, ConfirmatorySpace)

    def prepare(self, model: Model, point: Parameters, wanted: Wanted) -> None:
        space = model.space
        assert isinstance(space, ConfirmatorySpace)
        self.n_particles = max(self.fewest_particles, self.n_particles // 32 * 32)
        self.space = space
        self.theta = space.values(point)
        factor = Factor(factors=len(space.covariance.factors))
        free = FactorSpace(space.n_coefficients, space.n_outcomes, space.entries, covariance=factor, zeros=self.theta)
        self.layout = layout = Layout(replace(model, space=free))
        self.local = torch.cat([pad(point.locations(), (0, 1))[layout.columns], self._slopes(self.theta)], dim=1)
        by_location = pad(
            one_hot(layout.columns, space.n_coefficients + 1)[..., :-1].to(self.theta), (0, space.n_theta)
        )
        by_theta = pad(slopes_of(self._slopes, self.theta), (space.n_coefficients, 0))
        #: `[size, D]`, of the layout's coordinates by the model's.
        self.chain = by_theta.new_zeros(layout.size, len(space)).index_put_(
            (layout.places,), torch.cat([by_location, by_theta], dim=1)
        )
        count = max(self.n_particles // FOR_ERRORS if wanted.for_errors else wanted.information, 2 * LANES)
        self.request = Request(count // (2 * LANES) * LANES, None, 1.0) if wanted.information else None

    def _slopes(self, theta: Tensor) -> Tensor:
        """The outcomes' slopes c `[p, Q]` on independent factors."""
        structure = self.space.structure(theta, self.space.shown)
        assert isinstance(structure, LowRank)
        return structure.loadings * structure.uniquenesses.rsqrt()[:, None]

    def blocks(self, rectangle: Model, wanted: Wanted) -> list[slice]:
        return factor_blocks(rectangle.observations, self.n_particles)

    def __call__(self, batch: Model, point: Parameters, wanted: Wanted, rows: slice) -> Terms:
        layout, generator, weights = self.layout, self.streams[rows], batch.observations.weights
        k = self.space.n_coefficients
        transport, normal = layout.rows(batch.observations, self.local)
        found = row_scores(transport, normal, self.n_particles, generator)
        second_order = []
        if self.request:
            halves = []
            by_slope = torch.tensordot(weights, found.scores[..., layout.k :].double(), dims=1)
            curvature = pad(curvature_of(self._slopes, self.theta, by_slope), (k, 0, k, 0))
            for _ in range(2):
                complete, missing, _, slopes = information_sums(
                    layout, transport, normal, weights, self.request, generator
                )
                blocks = layout.blocks(complete + layout.path_curvature(self.local, slopes, self.local * 0))
                halves.append(self.chain.T @ (torch.block_diag(*blocks) - missing) @ self.chain - curvature)
            second_order = [torch.stack(halves)]
        return Terms(
            log_prob=found.log_prob,
            scores=layout.flat(found.scores).double() @ self.chain,
            log_prob_error=found.log_prob_gaps,
            score_errors=layout.flat(found.score_gaps).double() @ self.chain,
            second_order=second_order,
            diagnostics=Diagnostics({"ess": found.ess}),
        )
