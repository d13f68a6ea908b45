"""The sums of `inference.fourth_order`: one large matrix product, of which only a staircase is needed.

Here the lanes hold 16 neighbouring columns of the result, since the sums are over all rows and particles alike.
"""

from typing import Any

import numpy as np

from torchprobit.kernels.compiling import Vectors, compiled, entry, inlined
from torchprobit.kernels.lanes import LANES, put, take, take_one, vectors

#: The particles that are multiplied at a time, which stay in the cache.
PARTICLES = 64
#: The rows of the result that are kept in registers. `_multiply` is written out for six.
ROWS = 6


@inlined
def _pair(a: int, b: int, p: int) -> int:
    """The column of the pair a <= b."""
    return a * (2 * p - a - 1) // 2 + b


@entry
def add(faces: Any, plain: Any, once: Any) -> None:
    """Add the terms of u, h_0 and h_1, which are the first three of `[5, p, n]`, where n is a multiple of 16.

    `plain` `[G + ROWS, C]` has the pairs in the order of their larger coordinate for its rows, and `once` `[p + ROWS,
    C]` the coordinates. Their columns are the pairs in the order of their smaller one, made up to a multiple of 16.
    """
    _, p, count = faces.shape
    width = plain.shape[1]
    left = np.zeros((len(plain), 2 * PARTICLES), np.float32)
    right = vectors(width // LANES, 2 * PARTICLES)
    by_particle = np.zeros((2, p + LANES), np.float32)
    products = np.zeros((2 * PARTICLES, width + LANES), np.float32)
    starts, from_zero = np.zeros(len(plain), np.int64), np.zeros(len(once), np.int64)
    for b in range(p):
        starts[b * (b + 1) // 2 :] = _pair(b, b, p)
    for first in range(0, count, PARTICLES):
        n = min(PARTICLES, count - first)
        _fill_right(right, products, by_particle, faces, first, n)
        _fill_left(left, faces, first, n)
        _multiply(plain, left, 0, 2 * PARTICLES, right, starts, p * (p + 1) // 2, 2 * n)
        _multiply(once, faces, 2 * p * count + first, count, right, from_zero, p, n)


@compiled
def _fill_left(left: Any, faces: Any, first: int, n: int) -> None:
    """h_a u_b + u_a h_b for each particle, and then u_a u_b."""
    _, p, count = faces.shape
    for b in range(p):
        for a in range(b + 1):
            row = (b * (b + 1) // 2 + a) * 2 * PARTICLES
            for m in range(0, n, LANES):
                u_a, u_b = take(faces, a * count + first + m), take(faces, b * count + first + m)
                h_a, h_b = take(faces, (p + a) * count + first + m), take(faces, (p + b) * count + first + m)
                put(left, row + m, h_a * u_b + u_a * h_b)
                put(left, row + n + m, u_a * u_b)


@compiled
def _fill_right(right: Vectors, products: Any, by_particle: Any, faces: Any, first: int, n: int) -> None:
    """The same two products as `_fill_left`, transposed. Each run of pairs overwrites what the last one wrote too
    far.
    """
    p, width = faces.shape[1], products.shape[1]
    for m in range(n):
        for a in range(p):
            by_particle[0, a], by_particle[1, a] = faces[0, a, first + m], faces[1, a, first + m]
        for a in range(p):
            u_a = take_one(by_particle, a)
            h_a = take_one(by_particle, p + LANES + a)
            for b in range(a, p, LANES):
                u_b = take(by_particle, b)
                h_b = take(by_particle, p + LANES + b)
                put(products, m * width + _pair(a, b, p), u_a * u_b)
                put(products, (n + m) * width + _pair(a, b, p), h_a * u_b + u_a * h_b)
    for m in range(2 * n):
        for panel in range(width // LANES - 1):
            right[panel, m] = take(products, m * width + panel * LANES)


@compiled
def _multiply(out: Any, left: Any, first: int, stride: int, right: Vectors, starts: Any, n_rows: int, n: int) -> None:
    """Adds to each row of `out` from the column `starts` on, and to some before it. It takes up to 5 rows too many."""
    width = out.shape[1]
    for panel in range(width // LANES):
        for row in range(0, n_rows, ROWS):
            if starts[row] >= (panel + 1) * LANES:
                break
            at, source = row * width + panel * LANES, first + row * stride
            a = take(out, at)
            b = take(out, at + width)
            c = take(out, at + 2 * width)
            d, e, f = take(out, at + 3 * width), take(out, at + 4 * width), take(out, at + 5 * width)
            for m in range(n):
                columns = right[panel, m]
                a += columns * take_one(left, source + m)
                b += columns * take_one(left, source + stride + m)
                c += columns * take_one(left, source + 2 * stride + m)
                d += columns * take_one(left, source + 3 * stride + m)
                e += columns * take_one(left, source + 4 * stride + m)
                f += columns * take_one(left, source + 5 * stride + m)
            for place, sums in enumerate((a, b, c, d, e, f)):
                put(out, at + place * width, sums)
