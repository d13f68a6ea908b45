"""Sequential Monte Carlo over the coordinates (Geweke, Hajivassiliou and Keane), ordered, tilted and quasi-random."""

from torchprobit.samplers.ghk.sampler import GHK

__all__ = ["GHK"]
