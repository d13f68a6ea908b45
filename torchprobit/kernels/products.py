"""Small matrix products, in which each lane has matrices of its own. Several sums at a time keep the adders busy."""

from typing import Any

from torchprobit.kernels.compiling import Vector, Vectors, compiled, inlined
from torchprobit.kernels.lanes import single, total

#: Particles are taken in tiles of so many, which stay in the cache. A tile's used part is a multiple of 8.
TILE = 32


@inlined
def dot(left: Vectors, i: int, right: Vectors, j: int, count: int) -> Vector:
    """Of row i of one and row j of the other, over their first columns."""
    even = odd = single(0.0)
    for k in range(0, count - 1, 2):
        even += left[i, k] * right[j, k]
        odd += left[i, k + 1] * right[j, k + 1]
    return even + odd + (left[i, count - 1] * right[j, count - 1] if count % 2 else single(0.0))


@compiled
def combine(out: Vectors, matrix: Vectors, first: int, last: int, columns: Vectors, count: int, n: int) -> None:
    """out[i, m] = the sum over k < count of matrix[i, k] columns[k, m], for i in a range and n particles."""
    for i in range(first, last):
        for m in range(0, n, 8):
            a = b = c = d = e = f = g = h = single(0.0)
            for k in range(count):
                factor = matrix[i, k]
                a, b = a + factor * columns[k, m], b + factor * columns[k, m + 1]
                c, d = c + factor * columns[k, m + 2], d + factor * columns[k, m + 3]
                e, f = e + factor * columns[k, m + 4], f + factor * columns[k, m + 5]
                g, h = g + factor * columns[k, m + 6], h + factor * columns[k, m + 7]
            out[i, m], out[i, m + 1], out[i, m + 2], out[i, m + 3] = a, b, c, d
            out[i, m + 4], out[i, m + 5], out[i, m + 6], out[i, m + 7] = e, f, g, h


@inlined
def block(left: Vectors, i: int, right: Vectors, j: int, n: int) -> tuple[Vector, ...]:
    """The products over n particles of rows i and i + 1 of one with rows j to j + 3 of the other."""
    a = b = c = d = e = f = g = h = single(0.0)
    for m in range(n):
        upper, lower = left[i, m], left[i + 1, m]
        a, e = a + upper * right[j, m], e + lower * right[j, m]
        b, f = b + upper * right[j + 1, m], f + lower * right[j + 1, m]
        c, g = c + upper * right[j + 2, m], g + lower * right[j + 2, m]
        d, h = d + upper * right[j + 3, m], h + lower * right[j + 3, m]
    return a, b, c, d, e, f, g, h


@compiled
def add_products(sums: Vectors, left: Vectors, n_left: int, right: Vectors, n_right: int, n: int) -> None:
    """sums[i, j] += the sum over n particles of left[i] right[j]. It may write up to 3 columns further."""
    for j in range(0, n_right, 4):
        for i in range(0, n_left, 2):
            parts = block(left, i, right, j, n)
            for place in range(8):
                sums[i + place // 4, j + place % 4] += parts[place]


@compiled
def add_totals(totals: Any, left: Vectors, right: Vectors, starts: Any, n_right: int, n: int) -> None:
    """The same summed over the lanes too, into plain numbers. Row i needs only the columns from `starts[i]` on."""
    for i in range(0, len(starts), 2):
        for j in range(min(starts[i], starts[min(i + 1, len(starts) - 1)]), n_right, 4):
            parts = block(left, i, right, j, n)
            for place in range(8):
                totals[i + place // 4, j + place % 4] += total(parts[place])


@compiled
def clear(sums: Vectors, n_rows: int, n_columns: int) -> None:
    for i in range(n_rows):
        for j in range(n_columns):
            sums[i, j] = single(0.0)
