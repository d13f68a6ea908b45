"""A factor model's cells at given values of the factors, 16 particles at a time. `samplers.factors` states them."""

from typing import Any

from torchprobit.kernels.compiling import entry
from torchprobit.kernels.lanes import LANES, put, single, take
from torchprobit.kernels.normal import half_line, interval, log

#: Stands for an infinite edge.
FAR = 1e3


@entry
def cells(edges: Any, signs: Any, slopes: Any, factors: Any, log_likelihood: Any, by_edge: Any) -> None:
    """From `[n, p, E]` twice, `[p, Q]` and `[n, Q, M]` to `[n, M]` and `[n, p, E, M]`. M is a multiple of 16."""
    (n_rows, p, n_edges), (_, n_factors, count) = edges.shape, factors.shape
    for row in range(n_rows):
        for first in range(0, count, LANES):
            # The probabilities are multiplied up between logs, apart from the exponents of their tails.
            logs, product = single(0.0), single(1.0)
            for j in range(p):
                shift, place = single(0.0), (row * p + j) * n_edges * count + first
                for q in range(n_factors):
                    shift += slopes[j, q] * take(factors, (row * n_factors + q) * count + first)
                if n_edges == 1:
                    sign = signs[row, j, 0]
                    exponent, mass, hazard = half_line((edges[row, j, 0] - shift) * sign if sign else single(FAR))
                    put(by_edge, place, hazard * sign)
                else:
                    lower = edges[row, j, 0] - shift if signs[row, j, 0] else single(-FAR)
                    upper = edges[row, j, 1] - shift if signs[row, j, 1] else single(FAR)
                    exponent, mass, at_lower, at_upper = interval(lower, upper)
                    put(by_edge, place, at_lower * signs[row, j, 0])
                    put(by_edge, place + count, at_upper * signs[row, j, 1])
                logs, product = logs + exponent, product * mass
                if j % 4 == 3 or j == p - 1:
                    logs, product = logs + log(product), single(1.0)
            put(log_likelihood, row * count + first, logs)
