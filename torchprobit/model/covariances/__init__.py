"""Models of the covariance: how sigma follows from its parameters. A new one subclasses `Covariance`."""

from torchprobit.model.covariances.base import Covariance
from torchprobit.model.covariances.entries import FixedEntries, Independent, Unstructured
from torchprobit.model.covariances.exchangeable import Exchangeable
from torchprobit.model.covariances.factor import Factor
from torchprobit.model.covariances.pattern import Pattern
from torchprobit.model.covariances.series import AR1, CAR1

__all__ = [
    "AR1",
    "CAR1",
    "Covariance",
    "Exchangeable",
    "Factor",
    "FixedEntries",
    "Independent",
    "Pattern",
    "Unstructured",
]
