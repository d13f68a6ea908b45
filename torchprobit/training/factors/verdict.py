"""The verdict of `training.verdict` on a factor model, whose information is never a dense matrix."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchprobit.inference.degeneracy import NEARLY_SINGULAR
from torchprobit.inference.factors.curvature import FLAT, Curvature
from torchprobit.inference.factors.evaluation import FactorEvaluation, evaluate
from torchprobit.inference.factors.layout import Layout
from torchprobit.inference.factors.sandwich import SKETCHED, is_sketched, score_root
from torchprobit.model.problem import Problem
from torchprobit.numerics.blocks import Root
from torchprobit.options import option
from torchprobit.training.accelerated import NEARBY
from torchprobit.training.factors.steps import LAST_SHARE, distance, has_walls, propose, request
from torchprobit.training.method import Estimate
from torchprobit.training.trust_region import SIGNIFICANT
from torchprobit.training.verdict import CLOSE_ENOUGH

MAX_LOOKS, CLEARLY_NEGATIVE = 4, -0.1
#: The efforts of a whole information: the usual one for standard errors, and the most.
EFFORT, MOST_EFFORT = 4, 16
#: The log-likelihood takes as many particles as this many cells allow, up to a limit.
LIKELIHOOD_CELLS, LIKELIHOOD_PARTICLES = 2**26, 4096


def look_closely(
    layout: Layout, point: Tensor, last: FactorEvaluation | None, n_particles: int, generator: torch.Generator
) -> FactorEvaluation:
    """With many outcomes the `last` information may serve. Else it is taken afresh, and again if too noisy."""
    affordable = LIKELIHOOD_CELLS / (layout.model.observations.total_rows() * len(point))
    n_particles = max(n_particles, 2 ** int(math.log2(max(1, min(affordable, LIKELIHOOD_PARTICLES)))))
    curvature = last.curvature if last else None
    is_close = last and last.of_variance == 1 and last.moved + distance(layout, last.point, point) < NEARBY
    if curvature and is_close and curvature.rest is not None and _is_sound(curvature):
        return replace(evaluate(layout, point, n_particles, generator), curvature=curvature, of_variance=1.0)
    effort = 1 if curvature and curvature.rest is not None and not has_walls(layout, point) else EFFORT
    for _ in range(MAX_LOOKS):
        look = evaluate(layout, point, n_particles, generator, request(layout, point, curvature, 1.0, effort))
        had_axes, curvature = curvature is not None, look.curvature
        assert curvature is not None
        if had_axes and (_is_sound(curvature) or effort == MOST_EFFORT or curvature.least < CLEARLY_NEGATIVE):
            break
        effort = effort if curvature.least > 0 else min(4 * effort, MOST_EFFORT)
    return look


def _is_sound(curvature: Curvature) -> bool:
    return curvature.least > 0 and (curvature.rest is None or bool(curvature.shares[-1] <= LAST_SHARE))


def judge(
    layout: Layout, look: FactorEvaluation, iterations: int, mc_error: float | None, precision: float, limit: str
) -> Estimate:
    """`mc_error` is the last step's, if the fit ended there. `limit` is the setting that ended it, if any."""
    model, curvature, newton = layout.model, look.curvature, propose(layout, look, 0.0)
    assert curvature is not None
    is_peak = curvature.is_concave and curvature.least > FLAT
    is_close = is_peak and newton.size <= CLOSE_ENOUGH + SIGNIFICANT * math.hypot(newton.error, mc_error or 0.0)
    mc_error = math.hypot(newton.size, newton.error) if mc_error is None else mc_error
    settled, to_user = is_close and mc_error <= max(precision, CLOSE_ENOUGH), layout.to_user(look.point)
    root = curvature.covariance() if is_peak else None
    loadings, n_locations = layout.split(look.point)[1], model.basis.to_user.shape[0]
    uniqueness = 1 - loadings.square().sum(1)
    at_boundary = look.held | ((uniqueness < NEARLY_SINGULAR) & (not settled) & (model.prior is None))
    flags = {"boundary": at_boundary.repeat_interleave(layout.n_factors).nonzero()[:, 0] + n_locations}
    if not is_peak and limit != "max_iterations" and not at_boundary.any():
        shares = (to_user @ curvature.directions()[:, 0]).square()[n_locations:]
        flags["ridge"] = shares.argsort(descending=True)[: int((shares >= shares.max() / 10).sum())] + n_locations
    named = {kind: places.tolist() for kind, places in flags.items() if len(places)}
    remedy = "fewer factors" if model.prior else f"{option('prior', 'weak')}, or fewer factors"
    advice = f"Raise {option('method.' + limit)}." if limit else f"The likelihood had ceased to rise. Try {remedy}."
    note = f"The precision reached is {mc_error:.3f} standard errors, not {precision:g}. {advice}"
    estimate = FactorEstimate(
        parameters=model.basis.reported(layout.parameters(look.point)),
        space=replace(model.space, n_coefficients=n_locations, n_thresholds=model.basis.n_thresholds[0]),
        covariance=None,
        se_kind="observed",
        loglik=look.loglik * model.unit,
        loglik_mc_se=look.loglik_se * model.unit,
        converged=settled and not named and model.basis.divergence is None,
        iterations=iterations,
        mc_error=mc_error,
        flags=named,
        shortfall=None if settled or named else advice,
        notes=[note] * (settled and mc_error > precision),
        point=look.point,
        working_root=root,
    )
    return replace(estimate, root=estimate.in_users_terms(layout, root))


@dataclass(frozen=True, kw_only=True)
class FactorEstimate(Estimate):
    """Attributes: `point` `[p, d]`, and `working_root`, of the inverse observed information there."""

    point: Tensor
    working_root: Root | None

    def in_users_terms(self, layout: Layout, root: Root | None) -> Root | None:
        to_user = layout.to_user(self.point)
        return root and root.mapped(replace(to_user, values=to_user.values / math.sqrt(layout.model.unit)))

    def with_errors_by_scores(self, kind: str, problem: Problem, seed: int) -> Estimate:
        if self.working_root is None or self.model is None:
            return self.without_errors(kind)
        layout = Layout(self.model, self.point.shape[1] - self.model.basis.to_user.columns.shape[1])
        root = score_root(kind, problem, layout, self.point, self.working_root, seed)
        return replace(
            self,
            root=self.in_users_terms(layout, root),
            se_kind=kind,
            notes=[*self.notes, *[SKETCHED] * is_sketched(layout)],
        )
