"""Kinds of discrete response: which box of the latent space each one stands for."""

from torchprobit.model.responses.base import Response
from torchprobit.model.responses.binary import Binary
from torchprobit.model.responses.choice import Choice
from torchprobit.model.responses.ordinal import Ordinal

RESPONSES: dict[str, type[Response]] = {"binary": Binary, "ordinal": Ordinal, "multinomial": Choice}

__all__ = ["RESPONSES", "Binary", "Choice", "Ordinal", "Response"]
