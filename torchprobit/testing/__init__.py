"""For those who write samplers: boxes whose answers are known exactly, and a check against them."""

from torchprobit.testing.conformance import check
from torchprobit.testing.exact_boxes import ExactBoxes

__all__ = ["ExactBoxes", "check"]
