"""Small linear algebra that fails with a reason."""

import numpy as np
import torch
from torch import Tensor

from torchprobit.errors import ProbitError

#: A QR factorisation in float64 keeps each column to about this share of its length: some hundreds of rounding errors.
ROUNDING = 1e-13


def cholesky(covariance: Tensor) -> Tensor:
    """The lower factors of covariances `[..., p, p]`, computed in float64 and returned in the input's dtype."""
    if not covariance.isfinite().all():
        raise ProbitError(
            f"The covariance{at_first(~covariance.isfinite().flatten(-2).all(-1))} holds NaN or infinite values."
        )
    deviations = covariance.diagonal(dim1=-2, dim2=-1).abs().sqrt()
    asymmetric = (covariance - covariance.mT).abs() > 1e-5 * deviations[..., None] * deviations[..., None, :]
    if asymmetric.any():
        raise ProbitError(f"The covariance{at_first(asymmetric.flatten(-2).any(-1))} is not symmetric.")
    root, failed = torch.linalg.cholesky_ex(covariance.double())
    if failed.any():
        smallest = float(torch.linalg.eigvalsh(covariance.double()[failed > 0][0])[0])
        raise ProbitError(
            f"The covariance{at_first(failed > 0)} is not positive definite: its smallest eigenvalue is {smallest:.3g}."
        )
    return root.to(covariance.dtype)


def at_first(marked: Tensor) -> str:
    """For an error message, the index of the first marked member of a batch. It is empty if there is no batch."""
    return f" at batch index {marked.nonzero()[0].tolist()}" if marked.ndim else ""


def product(left: Tensor, right: Tensor) -> Tensor:
    """The product of two large matrices, by NumPy where possible.

    NumPy is the quicker on some CPUs, and does half the work for a matrix and its transpose.
    """
    if left.device.type != "cpu" or left.requires_grad or right.requires_grad:
        return left @ right
    with np.errstate(all="ignore"):  # As in PyTorch, a NaN passes through for the caller to find.
        return torch.from_numpy(left.numpy() @ right.numpy())


def weighted_gram(rows: Tensor, weights: Tensor) -> Tensor:
    """The sum `[k, k]` of the outer products of rows `[n, k]`, times their weights `[n]`."""
    if (is_negative := weights < 0).any():
        others = weighted_gram(rows[~is_negative], weights[~is_negative])
        return others.sub_(weighted_gram(rows[is_negative], -weights[is_negative]))
    scaled = rows * weights.sqrt()[:, None]
    return product(scaled.T, scaled)


def inverse_root(matrix: Tensor) -> Tensor | None:
    """A triangular R for which R R' is the inverse of `[k, k]`; None unless that is positive definite."""
    lower, failed = torch.linalg.cholesky_ex(matrix)
    return (
        None
        if failed
        else torch.linalg.solve_triangular(lower, torch.ones_like(lower[:1]).flatten().diag(), upper=False).T
    )


def solve_scaled(gram: Tensor, right: Tensor) -> Tensor:
    """Solve normal equations `[K, K]` for `[K, n]`, whatever the units of the columns."""
    scale = gram.diagonal().rsqrt()[:, None]
    root, failed = torch.linalg.cholesky_ex(gram * scale * scale.T)
    if failed or not root.isfinite().all():
        raise ProbitError("The covariates are collinear, so the coefficients have no unique estimate.")
    return scale * torch.cholesky_solve(scale * right, root)


def independent_columns(root: np.ndarray, floors: np.ndarray | None = None) -> list[int]:
    """The columns of a matrix that are linearly independent of the earlier ones, given its R factor `[m, k]`.

    A column is dependent if its residual on the earlier ones is rounding error, or is shorter than its floor `[k]`.
    """
    lengths, kept = np.linalg.norm(root, axis=0), []
    basis = np.zeros(root.shape)
    inverse = np.zeros((root.shape[1],) * 2)
    for k, column in enumerate(root.T):
        along = basis.T @ column
        along += basis.T @ (column - basis @ along)  # A second pass restores the digits that the first one cancelled.
        rest, weights = column - basis @ along, inverse @ along
        rounding = ROUNDING * (lengths[k] + np.abs(weights) @ lengths)
        if (length := np.linalg.norm(rest)) > max(rounding, 0 if floors is None else floors[k]):
            basis[:, k], inverse[:, k], inverse[k, k] = rest / length, -weights / length, 1 / length
            kept.append(k)
    return kept


def triangle(rows: np.ndarray) -> np.ndarray:
    """The R factor of a matrix `[n, k]`. It is found from blocks of rows, which needs little memory."""
    if len(rows) > (size := max(2**13, 4 * rows.shape[1])):
        return triangle(np.concatenate([triangle(rows[first : first + size]) for first in range(0, len(rows), size)]))
    return np.asarray(np.linalg.qr(rows, mode="r")) if rows.size else rows[:0]
