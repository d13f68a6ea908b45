"""The paper's sequential Monte Carlo sampler, and the interfaces of its parts.

A `Population` of particles follows a `Path` of `Density`s. At each step a `StepRule` says how far to go, the particles
are reweighted, a `Resampler` evens them out if their ESS is low, and a `Kernel` moves them.
"""

from torchprobit.samplers.smc.density import Density
from torchprobit.samplers.smc.kernels import Kernel
from torchprobit.samplers.smc.paths import Path
from torchprobit.samplers.smc.population import Population
from torchprobit.samplers.smc.resamplers import Resampler
from torchprobit.samplers.smc.sampler import SMC
from torchprobit.samplers.smc.step_rules import Progress, StepRule

__all__ = ["SMC", "Density", "Kernel", "Path", "Population", "Progress", "Resampler", "StepRule"]
