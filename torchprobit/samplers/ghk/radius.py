"""The radius s of a Student t, which is a normal over s, where dof s^2 is chi-squared.

Log s is proposed from a logistic law about each row's likeliest radius given its box. Both tails are heavier than the
true law's, so the weights are bounded.
"""

import math

import torch
from torch import Tensor


def draw_stretch(uniforms: Tensor, radius: Tensor, dof: float) -> tuple[Tensor, Tensor]:
    """From uniforms `[N, M]`, s as a multiple of each row's `radius` `[N]`, and its log weight; both `[N, M]`."""
    stretch, log_weights = stretch_at(uniforms.double().logit(), radius.double(), dof)
    return stretch.to(uniforms.dtype), log_weights.to(uniforms.dtype)


def stretch_at(logits: Tensor, radius: Tensor, dof: float) -> tuple[Tensor, Tensor]:
    """The same from the logits of the uniforms."""
    spread, half = max(1 / dof, 0.5 / math.sqrt(dof)), dof / 2
    log_stretch = (spread * logits).clamp(max=60)
    log_square = 2 * (log_stretch + radius.log()[:, None])
    # Stirling's series, where the exact terms would cancel.
    peak = (
        half * (math.log(half) - 1) - math.lgamma(half)
        if half < 1e4
        else math.log(half / math.tau) / 2 - 1 / (12 * half)
    )
    log_true = half * (log_square - log_square.expm1()) + peak + math.log(2)
    log_proposed = -logits.abs() - 2 * torch.log1p((-logits.abs()).exp()) - math.log(spread)
    return log_stretch.exp(), (log_true - log_proposed).clamp(min=-1e30)
