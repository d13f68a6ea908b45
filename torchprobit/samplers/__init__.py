"""Samplers of truncated multivariate normals, for the E step. A new one subclasses `Sampler`."""

from torchprobit.samplers.base import Diagnostics, Sampler
from torchprobit.samplers.ellipses import HMC, Elliptical
from torchprobit.samplers.factors import Factors
from torchprobit.samplers.ghk import GHK
from torchprobit.samplers.ghk.exact import Minimax
from torchprobit.samplers.gibbs import Gibbs
from torchprobit.samplers.rejection import Rejection
from torchprobit.samplers.smc import SMC

__all__ = ["GHK", "HMC", "SMC", "Diagnostics", "Elliptical", "Factors", "Gibbs", "Minimax", "Rejection", "Sampler"]
