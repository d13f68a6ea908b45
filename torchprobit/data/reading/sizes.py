"""Refusing, early, a file that would expand beyond the memory."""

import io
from collections.abc import Callable
from typing import IO, Any

import pyarrow as pa

from torchprobit.errors import ProbitError
from torchprobit.memory import memory_limit

#: Reading takes several times the memory of an unpacked file, and of a table's Arrow arrays.
UNPACKED_SHARE, ARROW_SHARE = 1 / 8, 1 / 4
#: A row counts for at least so many bytes: four times as many are what a fit needs for each of its cells.
LEAST_ROW = 60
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
        per_row = max(first_rows.nbytes / len(first_rows), 8 * first_rows.num_columns, LEAST_ROW)
        require_room(per_row * n_rows, ARROW_SHARE)


def require_room_for_text(n_bytes: int, first_lines: list[str], width: int) -> None:
    """For delimited text whose lines are like its first. Arrow adds 4 bytes to each cell."""
    line = sum(map(len, first_lines)) / len(first_lines)
    require_room(n_bytes / line * max(line + 4 * width, LEAST_ROW), ARROW_SHARE)


def unpacked(opener: Callable[..., IO[bytes]], raw: bytes) -> bytes:
    """The contents of a compressed stream, which does not tell its size."""
    packed, contents = _InSmallReads(raw), io.BytesIO()
    stream, n_lines = opener(packed), 0
    while contents.write(block := stream.read(BLOCK)):
        n_lines += block.count(b"\n")
        # The rest may be less well compressed, so only a quarter of the forecast counts.
        growth = max(1, len(raw) / packed.tell() / 4) if contents.tell() >= SETTLED else 1
        require_room(growth * contents.tell(), UNPACKED_SHARE)
        require_room(growth * n_lines * LEAST_ROW, ARROW_SHARE)
    return contents.getvalue()


class _InSmallReads(io.BytesIO):
    """So that its position tells, to a thousandth, how much has been unpacked."""

    def __init__(self, raw: bytes) -> None:
        super().__init__(raw)
        self.most = 64 + len(raw) // 1000

    def read(self, size: Any = -1) -> bytes:
        return super().read(min(size, self.most))
