"""Checks of a user's covariance, for mistakes that would give wrong numbers or an error that names no cause."""

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.covariances.function_space import FunctionSpace
from torchprobit.numerics.linalg import cholesky

#: Derivatives are compared with central differences over this share of theta, near the best step for float64.
STEP = 1e-6
#: The parameters are checked in at most this many sets, which bounds the cost.
MOST_SETS = 16


def usable_start(space: FunctionSpace, theta: Tensor) -> Tensor:
    """Check that a fit can start at theta, and nudge any parameter on which sigma has no slope there.

    A standard deviation of zero is such a parameter, and would never move.
    """
    name = type(space.covariance).__name__
    moves = torch.zeros_like(theta, dtype=torch.bool)
    for example, _ in space.examples:
        try:
            cholesky(example.sigma(theta))
        except ProbitError as error:
            raise ProbitError(
                f"{name} cannot start at theta = {theta.tolist()}; see its initial_theta. {error}"
            ) from None
        moves |= space.covariance.slopes(theta, example).flatten(0, -2).any(0)
    return theta.where(moves, space.near(theta))


def require_true_slopes(space: FunctionSpace, theta: Tensor) -> None:
    """Refuse a covariance whose derivatives near theta are not those of its values."""
    example, theta = space.examples[0][0], space.near(theta, 0.01)
    name = type(space.covariance).__name__
    weights = torch.ones_like(example.entries_at(theta))
    if not space.covariance.curvature(theta, weights, example).isfinite().all():
        raise ProbitError(f"The derivatives of {name} are not finite. That of a square root is not at zero.")
    steps = space.near(theta, STEP) - theta
    slopes = space.covariance.slopes(theta, example)
    for places in torch.arange(len(theta), device=theta.device).tensor_split(min(len(theta), MOST_SETS)):
        step = torch.zeros_like(theta).index_copy_(0, places, steps[places])
        change = (example.entries_at(theta + step) - example.entries_at(theta - step)) / 2
        expected = slopes @ step
        if (change - expected).abs().max() > 1e-3 * change.abs().max() + 1e-13:
            names = space.sigma_names([str(place + 1) for place in range(space.n_outcomes)])
            raise ProbitError(
                f"The slopes of {name} by {', '.join(names[i] for i in places[:5])} are wrong. Keep theta in tensors: "
                "item(), float() and NumPy lose its slopes."
            )
