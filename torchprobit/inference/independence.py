"""The exact fit with independent normal outcomes: where a fit starts, and what a test of independence compares with.

    loglik = sum over rows and outcomes of w log(Phi(upper - mean) - Phi(lower - mean)),

with edges and means `[N, p]`, and a density for each point. It is concave in the coefficients and thresholds; and with
a scale s, in beta / s and 1 / s (Olsen 1978), whose information is the one used. So Newton's method finds its maximum.
Its information has a block for each of the m equations, with k locations each.
"""

from functools import partial

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.inference.first_scales import LEAST_SCALE, by_least_squares, require_scales
from torchprobit.model.design import MANY_COVARIATES
from torchprobit.model.model import Model
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.numerics.linalg import weighted_gram
from torchprobit.numerics.normal import LOG_SQRT_TAU, log_interval_mass
from torchprobit.numerics.quadrature import finite_edges
from torchprobit.numerics.slicing import slices

#: Guards on Newton's method and on its line search. The problem is concave, so a few steps usually do.
MAX_NEWTON_STEPS, MAX_HALVINGS = 100, 30
#: A step that predicts a smaller gain is the last. What it leaves is about the square of this.
LAST_GAIN = 1e-4
#: A large table is first fitted on a subsample, which saves most of the steps on all rows. That takes at least one row
#: in this many.
LONGEST_STRIDE = 12
#: The subsample has at least this many rows.
ROUGH_ROWS = 4096
#: And at least this many for each coefficient. All three affect only speed.
ROWS_FOR_EACH = 100
#: If that fit moves a working coefficient by more than this many latent standard deviations, the subsample is separated
#: and its fit is not used.
LARGEST_ROUGH = 4.0
#: This much curvature is added for each row. It keeps a step defined where a covariate separates an outcome.
FLOOR = 1e-8
#: The derivatives of edges by locations that are held at a time. It affects only speed and memory.
BLOCK_NUMBERS = 2**19


def independent_probits(model: Model, is_rough: bool = False) -> tuple[Parameters, float]:
    """The maximum, with any prior on the coefficients, and its value. Its theta is zero, and means nothing.

    Unless it `is_rough`, it refuses a scale that the data do not determine.
    """
    rows = model.observations
    k = model.observations.design.n_coefficients
    like = model.observations.weights
    response, columns = rows.response, model.basis.to_user.columns
    thresholds = response.marginal_thresholds(rows.total(response.category_weights(like)))
    point = model.space.unpack(pad(thresholds, (k, rows._n_scales + model.space.n_theta)))
    point = point if rows.scales is None else by_least_squares(rows, point)
    stride = rows.total_rows() // max(ROUGH_ROWS, ROWS_FOR_EACH * columns.shape[1])
    if stride > 3 and not response.n_thresholds and model.most_intervals != 0:
        rough = independent_probits(model.on(rows[:: min(stride, LONGEST_STRIDE)]), is_rough=True)[0]
        is_near = ((rough.beta - point.beta).abs() < LARGEST_ROUGH).all() and (rough._scales > point._scales / 4).all()
        point = rough if is_near else point
    roots = like.new_zeros(len(columns), 0, columns.shape[1]) if model.prior is None else model.prior.root.values
    penalty = roots.mT @ roots * (0 if model.prior is None else model.prior.weight)
    floor = FLOOR * rows.total_weight() * like.new_ones(columns.shape[1]).diag()

    def objective(point: Parameters) -> list[Tensor]:
        value, score, information = rows.summed(partial(_terms, point, columns))
        locations = pad(point.locations(), (0, 1))[columns]
        gradient = (penalty @ locations[..., None])[..., 0]
        return [value - (gradient * locations).sum() / 2, score - gradient, information + penalty + floor]

    height, score, information = objective(point)
    for _ in range(MAX_NEWTON_STEPS):
        steps, is_singular = torch.linalg.solve_ex(information, score[..., None])
        if is_singular.any() or (point._scales < LEAST_SCALE).any():
            break
        step = like.new_zeros(model.space.n_coefficients + 1).index_put_((columns,), steps[..., 0])[:-1]
        gain = (score * steps[..., 0]).sum() / 2
        if len(gaps := rows._positives(point.locations())):
            step = step / (2 * (-rows._positives(step) / gaps).max()).clamp(min=1)
        # The step leaves about the square of its gain, unless a scale is on its way to zero.
        is_settled = (point.with_locations(step)._scales.abs() < 1e-3 * point._scales).all()
        if gain < (LAST_GAIN if is_settled else LAST_GAIN**2) * len(columns) ** 0.5:
            point = point.with_locations(point.locations() + step)
            height = height + gain
            break
        for halvings in range(MAX_HALVINGS):
            trial = point.with_locations(point.locations() + step / 2**halvings)
            value, *derivatives = objective(trial)
            if value >= height - 1e-12 * height.abs():
                point = trial
                height = value
                score, information = derivatives
                break
    if rows._n_scales and not is_rough:
        variances = like.new_zeros(model.space.n_coefficients + 1).index_put_(
            (columns,), torch.linalg.inv_ex(information)[0].diagonal(dim1=1, dim2=2)
        )
        require_scales(rows, point._scales, variances[-1 - rows._n_scales : -1])
    return point, float(height)


def _terms(point: Parameters, columns: Tensor, rows: Observations) -> list[Tensor]:
    """The log-likelihood, the scores `[m, k]` and the informations `[m, k, k]`."""
    mean, lower, upper = rows._boxes(point)
    is_point = rows._points()
    lower = lower - mean
    upper = upper - mean
    lower = lower.masked_fill(is_point, -torch.inf)
    log_mass = log_interval_mass(lower, upper)
    loglik = (rows.weights @ log_mass).sum()
    if rows.scales is not None:
        jacobian, by_scale = (
            rows.weights @ part for part in rows.scales.jacobian(point._scales, is_point, rows._levels)
        )
        loglik = (rows.weights @ (upper.square() / -2 - LOG_SQRT_TAU).where(is_point, log_mass)).sum() + jacobian
    edges, signs = finite_edges(lower, upper)
    by_edge = (edges.square() / -2 - LOG_SQRT_TAU - log_mass[..., None]).clamp_(-80, 80).exp_().mul_(signs)
    curvatures = by_edge[..., None] * by_edge[..., None, :] + (edges * by_edge).diag_embed()
    if rows.scales is not None:
        by_edge = (-edges).where(is_point[..., None], by_edge)
        curvatures = signs.diag_embed().where(is_point[..., None, None], curvatures)
    curvatures *= rows.weights.view(-1, 1, 1, 1)
    m, k = columns.shape
    by_edge = by_edge * rows.weights[:, None, None]
    score = mean.new_zeros(m, 1, k)
    information = mean.new_zeros(m, k, k)

    def by_equation(by_cell: Tensor) -> Tensor:
        return by_cell.flatten(0, 2)[None] if m == 1 else by_cell.transpose(0, 1).flatten(1, 2)

    size = max(1, BLOCK_NUMBERS // (edges[0].numel() * max(1, k)))
    for part in slices(len(rows), size):
        slopes = rows[part]._edge_slopes(columns.expand(edges.shape[1], -1), edges[part], signs[part], point.scales)
        score.baddbmm_(by_equation(by_edge[part, ..., None]).mT, stacked := by_equation(slopes))
        if signs.shape[2] == 1 and k >= MANY_COVARIATES:
            information += torch.stack([*map(weighted_gram, stacked, by_equation(curvatures[part])[..., 0])])
        else:
            weighted = curvatures[part] * slopes if signs.shape[2] == 1 else curvatures[part] @ slopes
            information.baddbmm_(by_equation(weighted).mT, stacked)
    if rows.scales is not None:
        margins = len(point.locations()) - rows._n_scales, 1
        score[:, 0] += pad(by_scale, margins)[columns]
        information -= pad(by_scale / point._scales, margins)[columns].diag_embed()
    return [loglik, score[:, 0], information]
