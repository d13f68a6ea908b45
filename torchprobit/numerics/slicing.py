"""Cutting rows into consecutive blocks."""

import math


def slices(n_rows: int, size: int) -> list[slice]:
    """Blocks of `size` rows, or of one row if that is less. The last may reach past the end."""
    size = max(1, size)
    return [slice(first, first + size) for first in range(0, n_rows, size)]


def even_slices(n_rows: int, most: int, multiple: int = 1) -> list[slice]:
    """The fewest blocks of about `most` rows at the most, all of one size, which is a multiple of `multiple`."""
    n_blocks = max(1, math.ceil(n_rows / max(multiple, most)))
    return slices(n_rows, rounded_up(math.ceil(n_rows / n_blocks), multiple))


def rounded_up(count: int, multiple: int) -> int:
    return -(-count // multiple) * multiple
