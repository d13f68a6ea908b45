"""Steps along the score, for the parameters that EM's M step cannot maximise over."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.inference.coordinates import Coordinates
from torchprobit.inference.evaluation import Evaluation
from torchprobit.inference.information import DenseInformation
from torchprobit.inference.movement import dense_movement
from torchprobit.model import Parameters
from torchprobit.model.model import Model
from torchprobit.numerics.linalg import solve_scaled
from torchprobit.numerics.slicing import even_slices

#: After 40 halvings a step is 1e-12 of its length, so it is given up.
MAX_HALVINGS = 40
#: The numbers in a block's derivatives of sigma, which bounds the memory.
BLOCK_NUMBERS = 2**20


def location_step(model: Model, current: Evaluation, gain: float) -> Parameters:
    """The share `gain` of a Newton step for the thresholds and coefficients together, with sigma held.

    Separate steps would barely move along a covariate far from zero, whose coefficient acts much as the thresholds do.
    """
    k = model.space.n_coefficients
    assert isinstance(current.rough, DenseInformation)
    # Noise may leave the observed information indefinite, and the outer product is small where few rows inform a term.
    if isinstance(current.observed, DenseInformation):
        curvature = (current.rough.matrix[:k, :k] + _positive(current.observed.matrix[:k, :k])) / 2
    else:
        curvature = (
            current.rough.matrix[:k, :k] + _groupwise_complete_information(model, current.parameters)[:k, :k] / 2
        )
    step = solve_scaled(curvature, current.score[:k, None])[:, 0]
    return _safely(model, current.parameters, gain * pad(step, (0, model.space.n_theta)))


def sigma_step(model: Model, current: Evaluation, gain: float) -> Parameters:
    """The share `gain` of a scoring step on Q for theta. Q has the likelihood's score, and the complete information."""
    k, point = model.space.n_coefficients, current.parameters
    if not model.space.n_theta:
        return point
    if model.has_one_matrix:
        information = model.observations.total_weight() * model.space.metric(point) / 2
    else:
        information = _groupwise_complete_information(model, point)[k:, k:]
    if penalty := Coordinates(model).penalty_terms(point):
        information = information + _positive(penalty[1][0, k:, k:])
    # Turning the factors changes nothing, so the information may be singular.
    scale = information.diagonal().clamp(min=1e-300).rsqrt()
    step = scale * (
        torch.linalg.pinv(information * scale.outer(scale), rtol=1e-10, hermitian=True) @ (scale * current.score[k:])
    )
    return _safely(model, point, gain * pad(step, (k, 0)))


def _groupwise_complete_information(model: Model, point: Parameters) -> Tensor:
    """The complete information `[D, D]` where each group has its own covariance S: X'W X and tr(W dS W dS) / 2, for W =
    S^-1.
    """
    space = model.space
    total = point.beta.new_zeros(len(model.space), len(model.space))
    k, n_betas = space.n_coefficients, len(point.beta)
    for rows in (each.observations for each in model.rectangles):
        p = rows.lower.shape[1]
        for block in even_slices(len(rows), BLOCK_NUMBERS // (p * p * len(space))):
            moves = dense_movement(model.on(rows[block]), point)
            weights = rows.weights[block]
            precision = moves.numbers.inverse().expand(len(weights), p, p)
            design = moves.edge_slopes()[:, :, 0, :n_betas]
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
