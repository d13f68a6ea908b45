"""The radius s of a Student t, which is a normal over s, where dof s^2 is chi-squared.

Log s is proposed from a skewed logistic law about each row's likeliest radius given its box. Both tails are heavier
than the true law's, so the weights are bounded.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid


def draw_stretch(uniforms: Tensor, radius: Tensor, dof: float) -> tuple[Tensor, Tensor]:
    """From uniforms `[N, M]`, s as a multiple of each row's `radius` `[N]`, and its log weight; both `[N, M]`."""
    stretch, log_weights = stretch_at(uniforms.double().logit(), radius.double(), dof)
    return stretch.to(uniforms.dtype), log_weights.to(uniforms.dtype)


def stretch_at(logits: Tensor, radius: Tensor, dof: float) -> tuple[Tensor, Tensor]:
    """The same from the logits of the uniforms."""
    half, left, right = dof / 2, math.hypot(1 / dof, 0.45 / math.sqrt(dof)), min(0.27, 0.3 / math.sqrt(dof))
    log_below, log_above = logsigmoid(logits), logsigmoid(-logits)
    mode = 1 / (1 + math.sqrt(right / left))
    log_stretch = left * (log_below - math.log(mode)) - right * (log_above - math.log1p(-mode))
    log_square = 2 * (log_stretch + radius.log()[:, None])
    # Stirling's series, where the exact terms would cancel.
    peak = (
        half * (math.log(half) - 1) - math.lgamma(half)
        if half < 1e4
        else math.log(half / math.tau) / 2 - 1 / (12 * half)
    )
    log_true = half * (log_square - log_square.expm1()) + peak + math.log(2)
    log_proposed = -torch.logaddexp(math.log(left) - log_below, math.log(right) - log_above)
    return log_stretch.exp(), (log_true - log_proposed).clamp(min=-1e30)
