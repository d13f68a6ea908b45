"""`method=accelerated` for a factor covariance."""

from torchprobit.training.factors.newton import FactorNewton

__all__ = ["FactorNewton"]
