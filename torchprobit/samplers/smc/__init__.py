"""The paper's sequential Monte Carlo sampler.

A `Population` of particles follows a `Path` of `Density`s. At each step a `StepRule` says how far to go, the particles
are reweighted, resampled if their ESS is low, and moved by a `Kernel`. `SMC` strings the paths together.
"""

from torchprobit.samplers.smc.sampler import SMC

__all__ = ["SMC"]
