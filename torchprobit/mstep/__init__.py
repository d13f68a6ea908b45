"""Maximisers of Q: the M step."""

from torchprobit.mstep.base import MStep
from torchprobit.mstep.cycles import Complete, Conditional

__all__ = ["Complete", "Conditional", "MStep"]
