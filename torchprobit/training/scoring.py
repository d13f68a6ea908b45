"""Steps along the score, for the parameters that EM's M step cannot maximise over."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.inference.coordinates import Coordinates
from torchprobit.inference.e_step import even_blocks
from torchprobit.inference.evaluation import Evaluation
from torchprobit.inference.information import DenseInformation
from torchprobit.inference.movement import dense_movement
from torchprobit.model import Parameters
from torchprobit.model.model import Model
from torchprobit.numerics.linalg import solve_scaled

MAX_HALVINGS = 40
BLOCK_NUMBERS = 2**20


def location_step(model: Model, here: Evaluation, gain: float) -> Parameters:
    """That share of a Newton step for the thresholds and coefficients, with sigma held.

    Apart, the two would barely move along a covariate far from zero, whose coefficient acts much as the thresholds do.
    """
    k = model.space.n_coefficients
    assert isinstance(here.rough, DenseInformation)
    # Noise may leave the observed information indefinite, and the outer product is small where few rows inform a term.
    if isinstance(here.observed, DenseInformation):
        curvature = (here.rough.matrix[:k, :k] + _positive(here.observed.matrix[:k, :k])) / 2
    else:
        curvature = here.rough.matrix[:k, :k] + _own_complete_information(model, here.parameters)[:k, :k] / 2
    step = solve_scaled(curvature, here.score[:k, None])[:, 0]
    return _safely(model, here.parameters, gain * pad(step, (0, model.space.n_theta)))


def sigma_step(model: Model, here: Evaluation, gain: float) -> Parameters:
    """That share of a scoring step on Q for theta. Q has the likelihood's score, and the complete information."""
    k, point = model.space.n_coefficients, here.parameters
    if not model.space.n_theta:
        return point
    if model.has_one_matrix:
        information = model.observations.total_weight() * model.space.metric(point) / 2
    else:
        information = _own_complete_information(model, point)[k:, k:]
    if penalty := Coordinates(model).penalty_terms(point):
        information = information + _positive(penalty[1][0, k:, k:])
    # Turning the factors changes nothing, so the information may be singular.
    scale = information.diagonal().clamp(min=1e-300).rsqrt()
    step = scale * (
        torch.linalg.pinv(information * scale.outer(scale), rtol=1e-10, hermitian=True) @ (scale * here.score[k:])
    )
    return _safely(model, point, gain * pad(step, (k, 0)))


def _own_complete_information(model: Model, point: Parameters) -> Tensor:
    """`[D, D]`, over groups with covariances S of their own, whose inverses are W: X'W X, and tr(W dS W dS) / 2."""
    space, total = model.space, point.beta.new_zeros(len(model.space), len(model.space))
    k, n_betas = space.n_coefficients, len(point.beta)
    for rows in (each.observations for each in model.rectangles):
        p = rows.lower.shape[1]
        for block in even_blocks(len(rows), BLOCK_NUMBERS // (p * p * len(space))):
            moves, weights = dense_movement(model.on(rows[block]), point), rows.weights[block]
            precision, design = (
                moves.numbers.inverse().expand(len(weights), p, p),
                moves.edge_slopes()[:, :, 0, :n_betas],
            )
            relative = precision @ moves.slopes.expand(len(weights), p, p, -1).movedim(-1, 0)
            total[:n_betas, :n_betas] += torch.einsum("n,nak,nal->kl", weights, design, precision @ design)
            total[k:, k:] += torch.einsum("n,snab,tnba->st", weights, relative, relative) / 2
    return model.observations.total(total)


def _positive(information: Tensor) -> Tensor:
    values, vectors = torch.linalg.eigh(information)
    return (vectors * values.abs()) @ vectors.T


def _safely(model: Model, point: Parameters, step: Tensor) -> Parameters:
    """Where the step `[D]` leads, halved until it changes sigma and the gaps between thresholds by little enough."""
    coordinates = Coordinates(model)
    trials = (coordinates.stepped(point, step / 2**halvings)[0] for halvings in range(MAX_HALVINGS))
    return next((trial for trial in trials if coordinates.is_safe(point, trial)), point)
