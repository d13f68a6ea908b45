"""Ways to fix the scale that the likelihood leaves free."""

from torchprobit.invariance.base import Invariance
from torchprobit.invariance.constrained import Correlation, FirstVariance
from torchprobit.invariance.unconstrained import InvariantQ, Projected

__all__ = ["Correlation", "FirstVariance", "Invariance", "InvariantQ", "Projected"]
