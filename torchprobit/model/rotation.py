"""Ways to state the rotation of loadings L `[p, Q]`.

Each makes a matrix M(L) `[Q, Q]` symmetric. Those Q (Q - 1) / 2 constraints also give the rotated loadings their
standard errors (Archer and Jennrich 1973). An oblique rotation lets the factors correlate, and has twice as many
(Jennrich 1973).
"""

from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import minimize
from torch import Tensor

from torchprobit.errors import choose
from torchprobit.numerics.modes import default_modes

#: A guard on the iterations of a rotation, which converge linearly.
MAX_ROUNDS = 5000
#: Varimax ends when its step is the identity to within this, which is near rounding error.
TOLERANCE = 1e-13
#: Varimax and oblimin have local optima, so each takes the best of this many starting rotations.
VARIMAX_STARTS = 8


def turns(loadings: Tensor) -> Tensor:
    """`[p Q, Q (Q - 1) / 2]`: how the loadings move as each pair of factors is turned."""
    a, b = torch.triu_indices(loadings.shape[1], loadings.shape[1], 1, device=loadings.device)
    moves = loadings.new_zeros(*loadings.shape, len(a))
    each = torch.arange(len(a), device=a.device)
    moves[:, a, each], moves[:, b, each] = loadings[:, b], -loadings[:, a]
    return moves.flatten(0, 1)


def _principal(loadings: Tensor) -> Tensor:
    """Symmetric when L'L is diagonal."""
    return (loadings.mT @ loadings).triu()


def _varimax(loadings: Tensor) -> Tensor:
    """With Kaiser's normalisation of the rows, as in R."""
    unit = loadings / loadings.norm(dim=-1, keepdim=True).clamp(min=1e-12)
    return unit.mT @ (unit * (unit.square() - unit.square().mean(-2, keepdim=True)))


ROTATIONS: dict[str, Callable[[Tensor], Tensor]] = {"principal": _principal, "varimax": _varimax}
OBLIQUE = "oblimin"


def require_rotation(name: str) -> None:
    choose("rotation", name, dict.fromkeys([*ROTATIONS, OBLIQUE]))


def rotation_to(name: str, loadings: Tensor) -> Tensor:
    """The matrix `[Q, Q]` that rotates the loadings. The largest factor comes first, and each is mostly positive."""
    turn = torch.linalg.eigh(loadings.T @ loadings)[1]
    if name != "principal":
        turn = turn * _positive_signs(loadings @ turn)
        turn = turn @ (_to_oblimin if name == OBLIQUE else _to_varimax)(loadings @ turn)
    turn = turn[:, (loadings @ turn).square().sum(0).argsort(descending=True)]
    return turn * _positive_signs(loadings @ turn)


def _positive_signs(loadings: Tensor) -> Tensor:
    """The sign `[Q]` for each factor that makes the sum of its cubed loadings positive."""
    return 1 - 2 * (loadings.pow(3).sum(0) < 0).to(loadings)


def _to_varimax(loadings: Tensor) -> Tensor:
    size = loadings.shape[1]
    generator = torch.Generator(loadings.device).manual_seed(0)
    turn = torch.linalg.qr(loadings.new_empty(VARIMAX_STARTS, size, size).normal_(generator=generator))[0]
    for _ in range(MAX_ROUNDS):
        # The shift makes each round rise, where the plain one may swing between two points.
        left, _, right = torch.linalg.svd(
            _varimax(loadings @ turn) + loadings.new_ones(size).diag() * len(loadings) / size / 2
        )
        step = left @ right
        turn = turn @ step
        if (step - step.mT).abs().max() < TOLERANCE:
            break
    return turn[_varimax(loadings @ turn).diagonal(dim1=1, dim2=2).sum(1).argmax()]


@default_modes()
def constraint_slopes(name: str, loadings: Tensor) -> Tensor:
    """The Jacobian `[Q (Q - 1) / 2, p Q]` of the constraints, which are the entries of M - M' above the diagonal."""
    a, b = torch.triu_indices(loadings.shape[1], loadings.shape[1], 1, device=loadings.device)
    if not len(a):
        return loadings.new_zeros(0, loadings.numel())
    with torch.enable_grad():
        leaf = loadings.detach().clone().requires_grad_()
        matrix = ROTATIONS[name](leaf)
        gaps = (matrix - matrix.T)[a, b]
        return torch.stack([torch.autograd.grad(gap, leaf, retain_graph=True)[0].flatten() for gap in gaps])


def _quartimin_slopes(loadings: Tensor) -> Tensor:
    """The gradient of direct oblimin's criterion, which sums products of squared loadings over pairs of factors."""
    squares = loadings.square()
    return loadings * (squares.sum(1, keepdim=True) - squares)


def _to_oblimin(loadings: Tensor) -> Tensor:
    """The inverse transpose of the factors' axes T, whose columns have length 1."""
    size = loadings.shape[1]

    def criterion(flat: np.ndarray) -> tuple[float, np.ndarray]:
        free = loadings.new_tensor(flat).view(size, size)
        lengths = free.norm(dim=0)
        axes = free / lengths
        inverse = axes.inverse()
        turned = loadings @ inverse.T
        slopes = _quartimin_slopes(turned)
        by_axes = -(turned.T @ slopes @ inverse).T
        by_free = (by_axes - axes * (axes * by_axes).sum(0)) / lengths
        return float((turned * slopes).sum() / 4), by_free.flatten().numpy()

    others = np.linalg.qr(np.random.default_rng(0).normal(size=(VARIMAX_STARTS - 1, size, size)))[0]
    starts = [_to_varimax(loadings).numpy(), *others]
    options = {"ftol": 0, "gtol": 1e-10, "maxiter": MAX_ROUNDS}
    found = [minimize(criterion, start.ravel(), jac=True, method="L-BFGS-B", options=options) for start in starts]
    axes = loadings.new_tensor(min(found, key=lambda each: each.fun).x).view(size, size)
    return (axes / axes.norm(dim=0)).inverse().T


def oblique_turns(loadings: Tensor, correlations: Tensor) -> Tensor:
    """`[p Q + m, 2 m]`: how the loadings and the factors' m correlations move as one factor leans toward another."""
    identity, moves = torch.ones_like(correlations[0]).diag(), []
    upper = tuple(torch.triu_indices(len(identity), len(identity), 1, device=identity.device))
    for a, b in (identity == 0).nonzero().tolist():
        change = identity[a].outer(identity[b] - correlations[a, b] * identity[a])
        moves.append(
            torch.cat([(loadings @ change).flatten(), -(change @ correlations + correlations @ change.T)[upper]])
        )
    return torch.stack(moves, dim=1)


@default_modes()
def oblique_constraint_slopes(loadings: Tensor, correlations: Tensor) -> Tensor:
    """The Jacobian `[2 m, p Q + m]` of the constraints, which are the criterion's slopes along `oblique_turns`."""
    a, b = torch.triu_indices(len(correlations), len(correlations), 1, device=loadings.device)
    with torch.enable_grad():
        leaf = torch.cat([loadings.flatten(), correlations[a, b]]).requires_grad_()
        pattern = leaf[: loadings.numel()].view_as(loadings)
        upper = torch.zeros_like(correlations).index_put((a, b), leaf[loadings.numel() :])
        products = pattern.T @ _quartimin_slopes(pattern)
        gaps = products - products.diagonal()[:, None] * (upper + upper.T)
        gaps = gaps[torch.ones_like(correlations[0]).diag() == 0]
        return torch.stack([torch.autograd.grad(gap, leaf, retain_graph=True)[0] for gap in gaps])
