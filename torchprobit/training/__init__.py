"""The Trainer and the fitting methods, with their starting values, steps and verdict. A new method subclasses `EM`."""

from torchprobit.training.accelerated import Accelerated
from torchprobit.training.em import EM, Expectation
from torchprobit.training.method import Estimate, Method, State
from torchprobit.training.monte_carlo_em import SAEM, MonteCarloEM
from torchprobit.training.trainer import Callback, Trainer

__all__ = [
    "EM",
    "SAEM",
    "Accelerated",
    "Callback",
    "Estimate",
    "Expectation",
    "Method",
    "MonteCarloEM",
    "State",
    "Trainer",
]
