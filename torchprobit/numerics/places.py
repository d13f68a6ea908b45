"""Picking members out of groups by their places, which may differ from group to group."""

import torch
from torch import Tensor
from torch.nn.functional import pad


def marked_first(marked: Tensor) -> Tensor:
    """For marks `[N, p]`, the indices `[N, p]` that put the marked members first and otherwise keep their order."""
    return (~marked).byte().argsort(dim=1, stable=True)


def taken(values: Tensor, places: Tensor) -> Tensor:
    """The entries of `[p]` or `[N, p]` at places `[m]` or `[N, m]`."""
    return values.gather(1, places) if values.ndim == places.ndim == 2 else values[..., places]


def products_between(values: Tensor, places: Tensor) -> Tensor:
    """For ascending places `[..., m]`, the products `[..., m - 1]` of the values from each place up to the next.

    Each span is split into runs whose lengths are powers of 2. Summing logs would be simpler, but a value may be zero.
    """
    starts = places[..., :-1]
    spans = places.diff()
    runs = pad(values, (0, 1))
    products = torch.ones_like(taken(runs, starts))
    for length in (2**bit for bit in range(int(spans.max()).bit_length() if spans.numel() else 0)):
        products = products * taken(runs, starts).where(spans & length > 0, 1.0)
        starts = starts + (spans & length)
        runs = runs * runs.roll(-length, -1)
    return products


def pattern_numbers(marks: Tensor) -> Tensor:
    """Number the distinct rows of `[N, p]` from 0. The marks are 0, 1 or 2. It is far quicker than `unique` on rows."""
    numbers = marks.new_zeros(len(marks), dtype=torch.long)
    for part in marks.split(16, dim=1):
        digits = 3 ** torch.arange(part.shape[1], device=marks.device)
        numbers = (numbers * 3**16 + (part * digits).sum(1)).unique(return_inverse=True)[1]
    return numbers
