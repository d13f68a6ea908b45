"""A box as a constraint, and the map onto it that `biject_to` and `transform_to` give."""

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to
from torch.nn.functional import logsigmoid


class AnyInterval(constraints.interval):
    """Either end may be infinite, where PyTorch's own map would give NaN."""


class OntoInterval(Transform):
    """For each coordinate a logistic curve between two ends, an exponential from one, or the identity."""

    bijective, sign, domain = True, 1, constraints.real

    def __init__(self, interval: AnyInterval) -> None:
        super().__init__()
        self.codomain, lower, upper = interval, interval.lower_bound, interval.upper_bound
        self.has_lower, self.has_upper = lower.isfinite(), upper.isfinite()
        self.lower, self.upper = lower.where(self.has_lower, 0.0), upper.where(self.has_upper, 0.0)
        self.has_both = self.has_lower & self.has_upper
        self.width = (self.upper - self.lower).where(self.has_both, 1.0)

    def _call(self, x: Tensor) -> Tensor:
        distance = self._log_distance(x).exp()
        one_end = (self.lower + distance).where(self.has_lower, (self.upper - distance).where(self.has_upper, x))
        return (self.lower + self.width * x.sigmoid()).minimum(self.upper).where(self.has_both, one_end)

    def _inverse(self, y: Tensor) -> Tensor:
        above, below = (
            gap.where(has_end, 1.0).clamp(min=torch.finfo(y.dtype).tiny).log()
            for gap, has_end in ((y - self.lower, self.has_lower), (self.upper - y, self.has_upper))
        )
        return (above - below).where(self.has_lower | self.has_upper, y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return (self.width.log() + logsigmoid(x) + logsigmoid(-x)).where(self.has_both, self._log_distance(x))

    def _log_distance(self, x: Tensor) -> Tensor:
        """From the one end; zero where there are two or none."""
        return x * (self.has_lower.to(x.dtype) - self.has_upper.to(x.dtype))

    def forward_shape(self, shape: torch.Size) -> torch.Size:
        return torch.broadcast_shapes(shape, self.width.shape)

    inverse_shape = forward_shape


biject_to.register(AnyInterval, OntoInterval)
transform_to.register(AnyInterval, OntoInterval)
