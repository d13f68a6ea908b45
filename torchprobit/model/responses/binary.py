"""A yes or no for each coordinate: z is above zero or not. The box is an orthant, as in the paper's equation 4."""

import torch
from torch import Tensor

from torchprobit.errors import ProbitError
from torchprobit.model.responses.base import Response


def orthants(responses: Tensor) -> tuple[Tensor, Tensor]:
    """The lower and upper edges `[..., p]`, in float64, of binary responses `[..., p]`."""
    if not ((responses == 0) | (responses == 1) | responses.isnan()).all():
        raise ProbitError("Binary responses must be 0, 1 or NaN for missing.")
    infinite = torch.full_like(responses, torch.inf, dtype=torch.float64)
    return infinite.neg().masked_fill_(responses == 1, 0.0), infinite.masked_fill_(responses == 0, 0.0)


class Binary(Response):
    @staticmethod
    def title(n_outcomes: int) -> str:
        return f"Multivariate probit: {n_outcomes} outcomes"

    @staticmethod
    def residual_loadings(hermite: list[Tensor], log_mass: Tensor) -> list[Tensor]:
        """With only two possible responses, the observed one and its odds give every term exactly."""
        odds = (log_mass.exp() / -log_mass.expm1()).nan_to_num(posinf=0.0)
        return [odds * hermite[0] * term for term in hermite]
