"""Small matrix products, in which each lane has matrices of its own.

Four sums at a time keep the adders busy, and still fit the registers of a CPU that needs two for each vector.
"""

from torchprobit.kernels.compiling import Vector, Vectors, compiled, inlined
from torchprobit.kernels.lanes import single

#: Particles are taken in tiles of this many, which stay in the cache. A tile's used part is a multiple of 4.
TILE = 16


@inlined
def padded(count: int) -> int:
    return (count + 3) // 4 * 4


@inlined
def dot(left: Vectors, i: int, right: Vectors, j: int, stop: int) -> Vector:
    """The product of row i of `left` and row j of `right`, over their first `stop` columns."""
    return dot_from(left, i, right, j, 0, stop)


@inlined
def dot_from(left: Vectors, i: int, right: Vectors, j: int, start: int, stop: int) -> Vector:
    even = odd = single(0.0)
    for k in range(start, stop - 1, 2):
        even += left[i, k] * right[j, k]
        odd += left[i, k + 1] * right[j, k + 1]
    return even + odd + (left[i, stop - 1] * right[j, stop - 1] if (stop - start) % 2 else single(0.0))


@compiled
def combine_row(
    out: Vectors, row: int, matrix: Vectors, i: int, columns: Vectors, start: int, stop: int, n: int
) -> None:
    """out[row, m] = the sum of matrix[i, k] columns[k, m] over a range of k, for n particles."""
    for m in range(0, n, 4):
        a = b = c = d = single(0.0)
        for k in range(start, stop):
            factor = matrix[i, k]
            a, b = a + factor * columns[k, m], b + factor * columns[k, m + 1]
            c, d = c + factor * columns[k, m + 2], d + factor * columns[k, m + 3]
        out[row, m], out[row, m + 1], out[row, m + 2], out[row, m + 3] = a, b, c, d


@compiled
def combine(out: Vectors, matrix: Vectors, columns: Vectors, p: int, n: int) -> None:
    """The product of `[p, p]` and `[p, n]`."""
    for i in range(p):
        combine_row(out, i, matrix, i, columns, 0, p, n)


@compiled
def add_products(
    sums: Vectors, top: int, side: int, left: Vectors, start: int, stop: int, right: Vectors, n_right: int, n: int
) -> None:
    """sums[top + i, side + j] += the sum over n particles of left[i] right[j], for a range of i.

    It takes two of each at a time, so it may go one row and one column further.
    """
    for i in range(start, stop, 2):
        for j in range(0, n_right, 2):
            row, column = top + i, side + j
            a = sums[row, column]
            b = sums[row, column + 1]
            c = sums[row + 1, column]
            d = sums[row + 1, column + 1]
            for m in range(n):
                upper, lower, first, second = left[i, m], left[i + 1, m], right[j, m], right[j + 1, m]
                a, b, c, d = a + upper * first, b + upper * second, c + lower * first, d + lower * second
            sums[row, column], sums[row, column + 1], sums[row + 1, column], sums[row + 1, column + 1] = a, b, c, d


@compiled
def clear(sums: Vectors, n_rows: int, n_columns: int) -> None:
    for i in range(n_rows):
        for j in range(n_columns):
            sums[i, j] = single(0.0)
