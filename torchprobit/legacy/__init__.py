"""What exists only to open the files and checkpoints of earlier releases. Each is turned into the present format."""

from torchprobit.legacy import checkpoints, fits, rules

__all__ = ["checkpoints", "fits", "rules"]
