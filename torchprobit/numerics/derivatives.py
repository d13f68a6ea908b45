"""Derivatives along a few parameters, by autograd."""

from collections.abc import Callable

import torch
from torch import Tensor

Function = Callable[[Tensor], Tensor]


@torch.enable_grad()
def slopes_of(function: Function, theta: Tensor, is_sparse: bool = False) -> Tensor:
    """The Jacobian `[..., n]` of a function with values `[...]`, by theta `[n]`.

    The gradient of a weighted sum of the values is linear in the weights, and its derivatives by the weights are the
    Jacobian. That takes one backward pass for each parameter, where the usual way takes one for each value.

    With `is_sparse`, the pass is skipped for a parameter whose gradient is zero at arbitrary weights.
    """
    theta = theta.detach().clone().requires_grad_()
    values = function(theta)
    if not (values.requires_grad and len(theta)):
        return values.new_zeros(*values.shape, len(theta))
    weights = (
        torch.arange(1, values.numel() + 1, device=values.device).to(values).sin().view_as(values).requires_grad_()
    )
    # Passing the weights to `grad` would be the same, but makes PyTorch import SymPy, which takes half a second.
    (gradient,) = torch.autograd.grad((values * weights).sum(), theta, create_graph=True, materialize_grads=True)
    slopes = values.new_zeros(*values.shape, len(theta))
    for place in gradient.nonzero()[:, 0].tolist() if is_sparse else range(len(theta)):
        slopes[..., place] = _gradient(gradient[place], weights)
    return slopes


@torch.enable_grad()
def gradient_of(function: Function, theta: Tensor) -> Tensor:
    """The gradient `[n]` of a scalar function."""
    theta = theta.detach().clone().requires_grad_()
    return _gradient(function(theta), theta)


@torch.enable_grad()
def curvature_of(function: Function, theta: Tensor, weights: Tensor) -> Tensor:
    """The Hessians `[n, n]` of a function's values, summed with these weights `[...]`."""
    theta = theta.detach().clone().requires_grad_()
    total = (function(theta) * weights).sum()
    if not (total.requires_grad and len(theta)):
        return theta.new_zeros(len(theta), len(theta))
    (gradient,) = torch.autograd.grad(total, theta, create_graph=True, materialize_grads=True)
    return torch.stack([_gradient(part, theta) for part in gradient])


def _gradient(value: Tensor, by: Tensor) -> Tensor:
    if not value.requires_grad:
        return torch.zeros_like(by)
    return torch.autograd.grad(value, by, retain_graph=True, materialize_grads=True)[0]
