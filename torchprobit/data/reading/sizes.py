"""Refusing, early, a file that would expand beyond the memory."""

import io
from collections.abc import Callable
from typing import IO, Any

import pyarrow as pa

from torchprobit.errors import ProbitError
from torchprobit.memory import memory_limit

#: Reading takes several times the memory of an unpacked file, and of a table's Arrow arrays.
UNPACKED_SHARE, ARROW_SHARE = 1 / 8, 1 / 4
#: A stream is unpacked in blocks. After `SETTLED` bytes, its whole size is foretold from the ratio so far.
BLOCK, SETTLED = 2**24, 2**27
#: A Parquet file's size is foretold from so many rows.
FIRST_ROWS = 64


def require_room(n_bytes: float, share: float) -> None:
    if n_bytes > (most := share * memory_limit()):
        raise ProbitError(
            f"it expands to at least {n_bytes / 1e9:,.1f} GB, and this memory allows {most / 1e9:.1f} GB. Keep only "
            "the rows and columns that the model needs."
        )


def require_room_for_rows(first_rows: pa.RecordBatch | None, n_rows: int) -> None:
    """For a table of `n_rows` that are like its first. A cell takes 8 bytes or more once it is typed."""
    if first_rows is not None and len(first_rows):
        per_row = max(first_rows.nbytes / len(first_rows), 8 * first_rows.num_columns)
        require_room(per_row * n_rows, ARROW_SHARE)


def unpacked(opener: Callable[..., IO[bytes]], raw: bytes) -> bytes:
    """The contents of a compressed stream, which does not tell its size."""
    packed, contents = _InSmallReads(raw), io.BytesIO()
    stream = opener(packed)
    while contents.write(stream.read(BLOCK)):
        # The rest may be less well compressed, so only a quarter of the forecast counts.
        forecast = contents.tell() * len(raw) / packed.tell() / 4 if contents.tell() >= SETTLED else 0
        require_room(max(contents.tell(), forecast), UNPACKED_SHARE)
    return contents.getvalue()


class _InSmallReads(io.BytesIO):
    """So that its position tells, to a thousandth, how much has been unpacked."""

    def __init__(self, raw: bytes) -> None:
        super().__init__(raw)
        self.most = 64 + len(raw) // 1000

    def read(self, size: Any = -1) -> bytes:
        return super().read(min(size, self.most))
