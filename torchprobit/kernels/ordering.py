"""The order of very many coordinates, one row at a time. `samplers.ghk.plan` states the method.

The matrices of 16 rows would outgrow the cache, so here the lanes hold 16 neighbouring coordinates.
"""

from typing import Any

import numpy as np

from torchprobit.kernels.compiling import compiled, entry
from torchprobit.kernels.lanes import LANES, single, take, total
from torchprobit.kernels.normal import moments


@entry
def order(covariance: Any, signs: Any, upper: Any, width: Any, places: Any, root: Any, expected: Any) -> None:
    """From `[1 or N, p, p]` and the mirrored boxes `[N, p]` to the `places` in their order, their Cholesky factor, and
    the rough means. The `root` `[N, p, n]` is given as zeros, with n a multiple of 32.
    """
    n_rows, p = signs.shape
    variance, high, widths = np.empty(p, np.float32), np.empty(p, np.float32), np.empty(p, np.float32)
    for row in range(n_rows):
        matrix = covariance[row % len(covariance)]
        turns = places[row]
        lower = root[row]
        for j in range(p):
            turns[j], variance[j], high[j], widths[j] = j, matrix[j, j], upper[row, j], width[row, j]
        for k in range(p):
            pick, best = k, np.inf
            for j in range(k, p):
                reach = min(high[turns[j]], widths[turns[j]])
                rank = reach * abs(reach) / max(variance[turns[j]], 1e-30)
                pick, best = (j, rank) if rank < best else (pick, best)
            turns[k], turns[pick] = turns[pick], turns[k]
            for i in range(k):
                lower[k, i], lower[pick, i] = lower[pick, i], lower[k, i]
            taken = turns[k]
            scale = np.sqrt(max(variance[taken], 1e-30))
            edge = high[taken] / scale
            mean = total(moments(single(edge - widths[taken] / scale if edge < np.inf else -edge), single(edge))[0])
            expected[row, k] = mean = mean / LANES
            for j in range(k + 1, p):
                other = turns[j]
                value = (matrix[taken, other] * signs[row, taken] * signs[row, other] - _dot(lower, j, k)) / scale
                lower[j, k] = value
                variance[other] -= value * value
                high[other] -= value * mean
            lower[k, k] = scale


@compiled
def _dot(lower: Any, j: int, k: int) -> float:
    """The product of rows j and k, of which k has zeros from its diagonal on."""
    width, even, odd = lower.shape[1], single(0.0), single(0.0)
    for i in range(0, k, 2 * LANES):
        even += take(lower, j * width + i) * take(lower, k * width + i)
        odd += take(lower, j * width + i + LANES) * take(lower, k * width + i + LANES)
    return total(even + odd)
