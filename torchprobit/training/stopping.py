"""When Monte Carlo EM has stopped going anywhere."""

from collections.abc import Sequence

import torch
from torch import Tensor

#: The steps that are compared. With 20, a steady drift and noise differ twentyfold in the ratio below.
WINDOW = 20
#: The window reaches back over this share of the iterations, if that is further.
REACH = 1 / 3


def only_noise_remains(iterates: Sequence[Tensor]) -> bool:
    """Whether the last WINDOW steps between iterates `[D]` look like noise about a fixed point.

    For each coordinate, compare the square of the distance covered with the sum of the squared steps. The ratio is
    WINDOW for a steady march, about 1 for a random walk, and less for noise about a point, whatever the units and the
    number of particles.

    Recycled particles and warm chains remember their noise, which keeps the ratio of single steps above 1 for ever. So
    in a long search each of the steps spans several iterations.
    """
    if len(iterates) <= WINDOW:
        return False
    stride = max(1, int(REACH * len(iterates) / WINDOW))
    steps = torch.stack(list(iterates[-stride * WINDOW - 1 :: stride])).diff(dim=0)
    ratio = steps.sum(0).square() / steps.square().sum(0).clamp(min=torch.finfo(steps.dtype).tiny)
    return bool(ratio.mean() <= 1 and ratio.max() <= WINDOW / 4)
