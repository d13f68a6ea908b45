"""The model apart from any engine: designs, boxes, parameters and sufficient statistics."""

from torchprobit.model.covariances import CAR1, Covariance, Pattern
from torchprobit.model.design import Design, General, SharedCoefficients, SharedCovariates
from torchprobit.model.observations import Observations
from torchprobit.model.parameters import Parameters
from torchprobit.model.particles import Moments, Particles
from torchprobit.model.structures import Batch, Dense, LowRank, Markov
from torchprobit.model.target import Target

__all__ = [
    "CAR1",
    "Batch",
    "Covariance",
    "Dense",
    "Design",
    "General",
    "LowRank",
    "Markov",
    "Moments",
    "Observations",
    "Parameters",
    "Particles",
    "Pattern",
    "SharedCoefficients",
    "SharedCovariates",
    "Target",
]
