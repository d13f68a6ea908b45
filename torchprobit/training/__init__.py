"""The EM loop, its starting values, schedules and callbacks."""

from torchprobit.training.accelerated import Accelerated
from torchprobit.training.method import Estimate, Method, State
from torchprobit.training.monte_carlo_em import MonteCarloEM
from torchprobit.training.trainer import Callback, Trainer

__all__ = ["Accelerated", "Callback", "Estimate", "Method", "MonteCarloEM", "State", "Trainer"]
