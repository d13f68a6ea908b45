"""The covariance of any linear function of the estimates, where the data determine it."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchprobit.data.records import decode_array, encode_array
from torchprobit.memory import require_memory
from torchprobit.numerics.blocks import BlockMatrix, Root, square_root
from torchprobit.numerics.devices import on_host

#: A function counts as undetermined if a unit step along an undetermined direction moves it by more than this share of
#: its standard error. Rounding alone stays far below that.
LEAK = 1e-3
#: An array with more numbers than this is stored as bytes, which are shorter and faster than text.
MOST_LISTED = 10**6


@dataclass(frozen=True)
class Uncertainty:
    """The D estimates' covariance, as  B B' + F C F'.

    Multiplied out it might be too large, or lose the digits that a raw year and its powers need.

    Attributes:
        inner, forward: C `[d, d]` and F `[D, d]`. Either may be None, for the identity.
        undetermined: `[D, r]`, directions that the data leave open: those that diverge, or are held at a boundary.
        blocks: B, if there is one.
        constraints: T `[D, m]` and A `[m, D]`, for a rotation of factors. The directions T leave the model as it is,
            and the rotation's constraints turn a change x into x - T A x.
    """

    inner: np.ndarray | None
    forward: np.ndarray | None
    undetermined: np.ndarray
    blocks: BlockMatrix | None = None
    constraints: tuple[Tensor, Tensor] | None = None

    @classmethod
    def plain(cls, covariance: np.ndarray) -> "Uncertainty":
        return cls(covariance, None, np.zeros((len(covariance), 0)))

    @classmethod
    def of_root(cls, root: Root, undetermined: np.ndarray) -> "Uncertainty":
        root = root.to("cpu")
        return cls(None, root.columns.numpy(), undetermined, root.blocks)

    @property
    def is_plain(self) -> bool:
        return self.forward is None and not self.undetermined.size

    @property
    def is_open(self) -> np.ndarray:
        """`[D]`: the parameters that are not determined."""
        return np.any(self.undetermined, axis=1)

    def root(self) -> Root:
        """A square root of the covariance, before any constraints."""
        if self.inner is None:
            return Root(self.blocks, on_host(self.forward))
        inner = on_host(self.inner)
        columns = square_root(inner) if inner.isfinite().all() else inner
        return Root(self.blocks, columns if self.forward is None else on_host(self.forward) @ columns)

    def of(self, gradients: np.ndarray) -> np.ndarray:
        """The covariance `[n, n]` of functions with these gradients `[n, D]`, with NaN for any that is not
        determined.
        """
        covariance = self._of(gradients)
        leaks = gradients @ self.undetermined
        return masked(covariance, np.square(leaks).sum(1) > LEAK**2 * np.abs(covariance.diagonal()))

    def variances_of(self, gradients: np.ndarray) -> np.ndarray:
        """The diagonal `[n]` of `of`."""
        leaks = np.square(gradients @ self.undetermined).sum(1)
        slopes = self._constrained(gradients)
        if self.inner is None:
            variances = self.root().variances_of(on_host(slopes)).numpy()
        else:
            # Most functions involve only a few parameters. An early release's NaN may stand for any of them.
            used = np.flatnonzero(slopes.any(0) | np.isnan(self.inner).any())
            inner = self.inner[np.ix_(used, used)] if self.forward is None else self.inner
            slopes = slopes[:, used] if self.forward is None else slopes[:, used] @ self.forward[used]
            variances = (slopes @ inner * slopes).sum(1)
        return np.where(leaks > LEAK**2 * np.abs(variances), np.nan, variances.clip(min=0))

    def of_parameters(self) -> np.ndarray:
        """The covariance `[D, D]` of the parameters, with NaN for any that is not determined."""
        size = len(self.undetermined)
        require_memory(40 * size**2, f"The covariances of {size:,} parameters")
        return masked(
            self.inner if self.inner is not None and self.forward is None else self._of(np.eye(size)), self.is_open
        )

    def standard_errors(self) -> np.ndarray:
        """The parameters' standard errors `[D]`, with NaN for any that is not determined."""
        if self.inner is not None:
            return np.sqrt(self.of_parameters().diagonal())
        root = self.root()
        variances = root.variances()
        if self.constraints is not None:
            spare, angles = self.constraints
            with_angles = root @ angles.T
            variances = variances + (spare * (spare @ (angles @ with_angles) - 2 * with_angles)).sum(1)
        return np.where(self.is_open, np.nan, variances.clamp(min=0).sqrt().numpy())

    def _constrained(self, gradients: np.ndarray) -> np.ndarray:
        if self.constraints is None:
            return gradients
        return gradients - gradients @ self.constraints[0].numpy() @ self.constraints[1].numpy()

    def _of(self, gradients: np.ndarray) -> np.ndarray:
        gradients = self._constrained(gradients)
        if self.inner is None:
            return self.root().of(on_host(gradients)).numpy()
        slopes = gradients if self.forward is None else gradients @ self.forward
        return slopes @ self.inner @ slopes.T

    def scaled(self, slopes: np.ndarray) -> "Uncertainty":
        """The uncertainty of other parameters, given their Jacobian by these: `[D, D]`, or its diagonal `[D]`."""
        if slopes.ndim == 2:
            return replace(self, forward=slopes if self.forward is None else slopes @ self.forward)
        if self.forward is not None:
            return replace(self, forward=self.forward * slopes[:, None])
        assert self.inner is not None
        return replace(self, inner=self.inner * np.outer(slopes, slopes))

    def record(self) -> dict[str, Any]:
        """All but the constraints, as JSON can hold it."""
        parts = {"inner": self.inner, "forward": self.forward, "undetermined": self.undetermined}
        if self.blocks is not None:
            parts |= {"blocks": self.blocks.values.numpy(), "rows": self.blocks.rows.numpy()}
        return {
            name: None if part is None else {"shape": [*part.shape], **_encoded(part)} for name, part in parts.items()
        }

    @classmethod
    def from_record(cls, record: dict[str, Any]) -> "Uncertainty":
        parts = {name: part and _decoded(part) for name, part in record.items()}
        blocks = None
        if "blocks" in parts:
            blocks = BlockMatrix.diagonal(on_host(parts["blocks"]))
            rows = on_host(parts["rows"], torch.long)
            blocks = replace(blocks, rows=rows, shape=(len(parts["undetermined"]), blocks.shape[1]))
        return cls(parts["inner"], parts["forward"], parts["undetermined"], blocks)


def masked(covariance: np.ndarray, unknown: np.ndarray) -> np.ndarray:
    return np.where(unknown[:, None] | unknown, np.nan, covariance)


def _encoded(array: np.ndarray) -> dict[str, Any]:
    is_listed = array.size <= MOST_LISTED and np.isfinite(array).all()
    return {"values": array.ravel().tolist()} if is_listed else encode_array(array)


def _decoded(record: dict[str, Any]) -> np.ndarray:
    return np.array(decode_array(record) if "bytes" in record else record["values"], float).reshape(record["shape"])
