"""From files, tables and formulas to observations."""

from torchprobit.data.bundled import coal_miners, six_cities
from torchprobit.data.outcomes import Outcome
from torchprobit.data.reading import read_table
from torchprobit.data.simulate import simulated

__all__ = ["Outcome", "coal_miners", "read_table", "simulated", "six_cities"]
