"""The processes that share a fit. Each holds some of the rows, and they exchange only sums."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import reduce
from operator import add
from typing import Any, Self, TypeVar

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.numerics.linalg import triangle

T = TypeVar("T")


class Shards:
    """This process's place among `size` of them; alone by default. `bytes_summed` counts what it has contributed."""

    def __init__(self, rank: int = 0, size: int = 1) -> None:
        self.rank, self.size, self.bytes_summed = rank, size, 0

    @classmethod
    def of_group(cls) -> "Shards":
        """The processes of torch.distributed's default group."""
        if not (dist.is_available() and dist.is_initialized()):
            raise ProbitError("A fit over several processes needs torch.distributed.init_process_group first.")
        return cls(dist.get_rank(), dist.get_world_size())

    def rows(self, n_rows: int) -> slice:
        """This process's rows. One that would have none is given the first, which it must give no weight."""
        return slice(self.rank, None, self.size) if self.rank < n_rows else slice(1)

    def total(self, part: Tensor) -> Tensor:
        """The sum of every process's part. All must ask, in the same order."""
        if self.size == 1:
            return part
        total = part.clone(memory_format=torch.contiguous_format)
        self.bytes_summed += total.nbytes
        with self._exchanging():
            dist.all_reduce(total)
        return total

    def gather(self, part: bytes) -> list[bytes]:
        """Every process's bytes at the first process, and nothing at the others."""
        if self.size == 1:
            return [part]
        parts = [b""] * self.size
        with self._exchanging():
            dist.gather_object(part, parts if self.rank == 0 else None)
        return parts if self.rank == 0 else []

    def scatter(self, parts: list[bytes]) -> bytes:
        """This process's share of the first process's `parts`."""
        if self.size == 1:
            return parts[0]
        received = [b""]
        with self._exchanging():
            dist.scatter_object_list(received, parts if self.rank == 0 else None)
        return received[0]

    def all_gather(self, part: T) -> list[T]:
        """Every process's part, at every process."""
        parts = [part] * self.size
        if self.size > 1:
            with self._exchanging():
                dist.all_gather_object(parts, part)
        return parts

    def any(self, flag: object) -> bool:
        return any(self.all_gather(bool(flag)))

    def summed(self, part: Any) -> Any:
        """As `total`, for a small array or a number on the host."""
        return reduce(add, self.all_gather(part))

    def joined(self, part: np.ndarray) -> np.ndarray:
        """Every process's rows, one after the other."""
        return part if self.size == 1 else np.concatenate(self.all_gather(part))

    def triangle(self, rows: np.ndarray) -> np.ndarray:
        """The R of a QR decomposition of every process's rows `[n, k]`."""
        local = triangle(rows)
        return local if self.size == 1 else triangle(self.joined(local))

    def exchange(self, parts: list[T]) -> list[T]:
        """Sends each process its part, and returns what each has sent to this one."""
        received = [parts[:1] for _ in parts]
        for sender, place in enumerate(received if self.size > 1 else ()):
            with self._exchanging():
                dist.scatter_object_list(place, parts if sender == self.rank else None, src=sender)
        return [part for (part,) in received]

    @contextmanager
    def _exchanging(self) -> Iterator[None]:
        """Turn the failure of an exchange into an error that says what happened."""
        try:
            yield
        except RuntimeError as error:
            if "Duplicate GPU" in str(error):
                raise ProbitError(
                    "Two processes share a GPU, which NCCL refuses. Give each its own, or use the backend gloo."
                ) from error
            reason = str(error).splitlines()[0]
            raise ProbitError(f"Another process of this fit has stopped or does not answer: {reason}") from error


ALONE = Shards()


class Sharing(ABC):
    """Rows that may be one process's share."""

    weights: Tensor
    shards: Shards

    @abstractmethod
    def _reweighted(self, rows: Tensor, weights: Tensor) -> Self: ...

    def shard(self, shards: Shards) -> Self:
        """This process's rows. One with none gets a row that weighs nothing, so that no code meets an empty batch."""
        if shards.size == 1 or self.shards.size > 1:
            return self
        count = len(self.weights)
        rows = torch.arange(count, device=self.weights.device)[shards.rows(count)]
        local = self._reweighted(rows, self.weights[rows] * (shards.rank < count))
        return replace(local, shards=shards)  # type: ignore[type-var]

    def total(self, part: Tensor | float) -> Tensor:
        """A sum over these rows, completed with those of the other processes."""
        return self.shards.total(part if isinstance(part, Tensor) else self.weights.new_full((), part))

    def total_weight(self) -> Tensor:
        return self.total(self.weights.sum())

    def total_rows(self) -> int:
        return int(self.total(len(self.weights)))
