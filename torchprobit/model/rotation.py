"""Ways to state the rotation of loadings L `[p, Q]`.

Each makes a matrix M(L) `[Q, Q]` symmetric. Those Q (Q - 1) / 2 constraints also give the rotated loadings their
standard errors (Archer and Jennrich 1973).
"""

from collections.abc import Callable

import torch
from torch import Tensor

from torchprobit.numerics.modes import default_modes

MAX_ROUNDS, TOLERANCE = 5000, 1e-13
#: Varimax has local maxima, so it starts from so many rotations.
VARIMAX_STARTS = 8


def turns(loadings: Tensor) -> Tensor:
    """`[p Q, Q (Q - 1) / 2]`: how the loadings move as each pair of factors is turned."""
    a, b = torch.triu_indices(loadings.shape[1], loadings.shape[1], 1, device=loadings.device)
    moves, each = loadings.new_zeros(*loadings.shape, len(a)), torch.arange(len(a), device=a.device)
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


def rotation_to(name: str, loadings: Tensor) -> Tensor:
    """The orthogonal `[Q, Q]` that the loadings are multiplied by. The largest factor is first, and leans positive."""
    turn = torch.linalg.eigh(loadings.T @ loadings)[1]
    if ROTATIONS[name] is _varimax:
        turn = turn * _leaning(loadings @ turn)
        turn = turn @ _to_varimax(loadings @ turn)
    turn = turn[:, (loadings @ turn).square().sum(0).argsort(descending=True)]
    return turn * _leaning(loadings @ turn)


def _leaning(loadings: Tensor) -> Tensor:
    return 1 - 2 * (loadings.pow(3).sum(0) < 0).to(loadings)


def _to_varimax(loadings: Tensor) -> Tensor:
    size, generator = loadings.shape[1], torch.Generator(loadings.device).manual_seed(0)
    turn = torch.linalg.qr(loadings.new_empty(VARIMAX_STARTS, size, size).normal_(generator=generator))[0]
    for _ in range(MAX_ROUNDS):
        # The shift makes each round rise, where the plain one may swing between two points.
        left, _, right = torch.linalg.svd(
            _varimax(loadings @ turn) + loadings.new_ones(size).diag() * len(loadings) / size / 2
        )
        turn = turn @ (step := left @ right)
        if (step - step.mT).abs().max() < TOLERANCE:
            break
    return turn[_varimax(loadings @ turn).diagonal(dim1=1, dim2=2).sum(1).argmax()]


@default_modes()
def constraint_slopes(name: str, loadings: Tensor) -> Tensor:
    """`[Q (Q - 1) / 2, p Q]`, of M - M' above its diagonal."""
    a, b = torch.triu_indices(loadings.shape[1], loadings.shape[1], 1, device=loadings.device)
    if not len(a):
        return loadings.new_zeros(0, loadings.numel())
    with torch.enable_grad():
        matrix = ROTATIONS[name](leaf := loadings.detach().clone().requires_grad_())
        gaps = (matrix - matrix.T)[a, b]
        return torch.stack([torch.autograd.grad(gap, leaf, retain_graph=True)[0].flatten() for gap in gaps])
