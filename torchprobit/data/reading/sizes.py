"""Refusing, early, a file that would expand beyond the memory."""

import io
from collections.abc import Callable
from typing import IO, Any

import pyarrow as pa

from torchprobit.errors import ProbitError
from torchprobit.memory import memory_limit

#: The shares of the memory that an unpacked file, and a table's Arrow arrays, may take. Reading needs several times
#: their size.
UNPACKED_SHARE, ARROW_SHARE = 1 / 8, 1 / 4
#: A row counts for at least this many bytes. Divided by ARROW_SHARE, that is what a fit needs for one cell.
LEAST_ROW = 60
#: A stream is unpacked in blocks of this size.
BLOCK = 2**24
#: After this many bytes, its whole size is forecast from the ratio so far.
SETTLED = 2**27
#: A Parquet file's size is forecast from this many rows.
FIRST_ROWS = 64


def require_room(n_bytes: float, share: float) -> None:
    if n_bytes > (most := share * memory_limit()):
        raise ProbitError(
            f"it expands to at least {n_bytes / 1e9:,.1f} GB, and this memory allows {most / 1e9:.1f} GB. Keep only "
            "the rows and columns that the model needs."
        )


def require_room_for_rows(first_rows: pa.RecordBatch | None, n_rows: int) -> None:
    """Refuse a table of `n_rows` like these first ones, if it is too large. A typed cell takes 8 bytes or more."""
    if first_rows is not None and len(first_rows):
        per_row = max(first_rows.nbytes / len(first_rows), 8 * first_rows.num_columns, LEAST_ROW)
        require_room(per_row * n_rows, ARROW_SHARE)


def require_room_for_text(n_bytes: int, first_lines: list[str], width: int) -> None:
    """Refuse delimited text with lines like these first ones, if it is too large. Arrow adds 4 bytes to each cell."""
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
    """A buffer that gives only small reads, so that its position shows to a thousandth how much has been unpacked."""

    def __init__(self, raw: bytes) -> None:
        super().__init__(raw)
        self.most = 64 + len(raw) // 1000

    def read(self, size: Any = -1) -> bytes:
        return super().read(min(size, self.most))
