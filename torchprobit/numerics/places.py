"""Picking members out of groups by their places, which may differ from group to group."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def marked_first(marked: Tensor) -> Tensor:
    """The places `[N, p]` that are marked, in their order, and then the others."""
    return (~marked).byte().argsort(dim=1, stable=True)


def taken(values: Tensor, places: Tensor) -> Tensor:
    """The entries of `[p]` or `[N, p]` at places `[m]` or `[N, m]`."""
    return values.gather(1, places) if values.ndim == places.ndim == 2 else values[..., places]


def products_between(values: Tensor, places: Tensor) -> Tensor:
    """`[..., m - 1]`: the product of the values from each of some ascending places up to the next, shaped as above.

    A span is made up of runs whose lengths are powers of 2. Logs would be shorter, but a value may be zero.
    """
    starts, spans, runs = places[..., :-1], places.diff(), pad(values, (0, 1))
    products = torch.ones_like(taken(runs, starts))
    for length in (2**bit for bit in range(int(spans.max()).bit_length() if spans.numel() else 0)):
        products = products * taken(runs, starts).where(spans & length > 0, 1.0)
        starts, runs = starts + (spans & length), runs * runs.roll(-length, -1)
    return products


def pattern_numbers(marks: Tensor) -> Tensor:
    """`[N]` from 0, equal for equal rows of marks `[N, p]`, which are 0, 1 or 2. It is far quicker than `unique`."""
    numbers = marks.new_zeros(len(marks), dtype=torch.long)
    for part in marks.split(16, dim=1):
        digits = 3 ** torch.arange(part.shape[1], device=marks.device)
        numbers = (numbers * 3**16 + (part * digits).sum(1)).unique(return_inverse=True)[1]
    return numbers
