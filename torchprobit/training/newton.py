"""A Newton step, damped toward EM's where it would be unsafe."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchprobit.inference.information import complete_information
from torchprobit.inference.survey import Survey
from torchprobit.model import Observations, Parameters
from torchprobit.model.parameters import ParameterSpace
from torchprobit.numerics.linalg import solve_scaled

#: With a damping of 1 the step is shorter than EM's.
DAMPINGS = (0.0, *(4.0**power for power in range(-10, 12)))
#: Along no direction may the latent variance shrink or grow by more than this factor in a step.
LARGEST_CHANGE = 2.5


@dataclass(frozen=True)
class NewtonStep:
    """Attributes:
    exact: whether it is the undamped step on the observed information.
    size, mc_error: the step's longest coordinate and largest Monte Carlo error, in standard errors.
    gain: the rise in log-likelihood that it predicts, and `noise_gain`, what noise alone would predict.
    """

    parameters: Parameters
    damping: float
    exact: bool
    size: float
    mc_error: float
    gain: float
    noise_gain: float


def newton_step(
    observations: Observations, space: ParameterSpace, here: Survey, least_damping: float
) -> NewtonStep | None:
    """The least damped step that is uphill and keeps sigma well inside the positive definite matrices, if any."""
    complete = complete_information(observations, here.parameters, space)
    scale = complete.diagonal().rsqrt()
    whitener = torch.linalg.cholesky(here.parameters.sigma).inverse()
    information = here.observed if here.observed is not None and is_credible(here) else here.outer_product
    for damping in (damping for damping in DAMPINGS if damping >= least_damping):
        if (root := _factor(information + damping * complete, scale)) is None:
            continue
        step = scale * torch.cholesky_solve((scale * here.score)[:, None], root)[:, 0]
        parameters = space.unpack(space.pack(here.parameters) + step)
        change = torch.linalg.eigvalsh(whitener @ parameters.sigma @ whitener.T)
        if (
            change[0] > 1 / LARGEST_CHANGE
            and change[-1] < LARGEST_CHANGE
            and _keeps_gaps(observations, here, parameters.thresholds)
        ):
            covariance = torch.cholesky_inverse(root) * scale.outer(scale)
            se = covariance.diagonal().sqrt()
            gain = float(step @ (here.score - information @ step / 2))
            noise_gain = float(((here.noise @ covariance) * here.noise).sum() / 2)
            exact = information is here.observed and damping == 0
            if not exact:  # Take only the share of a rough step that is signal.
                parameters = space.unpack(
                    space.pack(here.parameters) + step * max(0.1, 1 - noise_gain / max(gain, 1e-300))
                )
            return NewtonStep(
                parameters,
                damping,
                exact,
                size=float((step / se).abs().max()),
                mc_error=float((here.errors(covariance) / se).max()),
                gain=gain,
                noise_gain=noise_gain,
            )
    return None


def is_credible(here: Survey) -> bool:
    """Monte Carlo noise can make the observed information indefinite. The outer product of the scores never is."""
    if here.observed is None:
        return False
    return (
        _factor(here.observed - here.outer_product / 10, here.observed.diagonal().abs().clamp(min=1e-300).rsqrt())
        is not None
    )


def location_step(observations: Observations, space: ParameterSpace, here: Survey) -> Parameters:
    """The point after a Newton step for the thresholds and coefficients, with sigma held.

    Apart, the two would barely move along a covariate far from zero, whose coefficient acts much as the thresholds do.
    """
    # The outer product is small where few rows inform a parameter; the complete information keeps the step short there.
    curvature = (here.outer_product + complete_information(observations, here.parameters, space)) / 2
    k, step = space.n_coefficients, torch.zeros_like(here.score)
    step[:k] = solve_scaled(curvature[:k, :k], here.score[:k, None])[:, 0]
    points = (space.unpack(space.pack(here.parameters) + step / 2**halvings) for halvings in range(40))
    return next((point for point in points if _keeps_gaps(observations, here, point.thresholds)), here.parameters)


def _keeps_gaps(observations: Observations, here: Survey, thresholds: Tensor | None) -> bool:
    """Whether no category narrows by more than LARGEST_CHANGE."""
    if observations.thresholds is None or here.parameters.thresholds is None or thresholds is None:
        return True
    gaps = observations.thresholds.gaps
    return bool((gaps(thresholds) > gaps(here.parameters.thresholds) / LARGEST_CHANGE).all())


def _factor(curvature: Tensor, scale: Tensor) -> Tensor | None:
    root, failed = torch.linalg.cholesky_ex(curvature * scale.outer(scale))
    return None if failed else root
