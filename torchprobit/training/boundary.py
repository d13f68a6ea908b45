"""The estimates' covariance at a boundary: the inverse of the observed information along it."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchprobit.inference.e_step import Integrator, Wanted
from torchprobit.inference.evaluation import Evaluation, evaluate
from torchprobit.model import Parameters
from torchprobit.model.model import Model
from torchprobit.numerics.blocks import Root
from torchprobit.samplers import GHK

#: A singular sigma that is moved this share of the way to independence has about this least eigenvalue. Any closer, the
#: noise in Louis's terms swamps the information.
OFF_THE_BOUNDARY = 0.02
#: For the information there.
PARTICLES = 1024


def covariance_along(
    model: Model, integrator: type[Integrator], look: Evaluation, inside: Tensor | None, free: Tensor | None
) -> tuple[Root, Parameters] | None:
    """With the point at which it was taken; None if it does not exist.

    Where sigma is singular, all the coordinates `inside` `[D]` may move that keep it so. Otherwise only the `free` may.
    """
    space, k = model.space, model.space.n_coefficients
    if inside is not None and not look.is_exact and space.least_eigenvalue(look.parameters) < OFF_THE_BOUNDARY / 2:
        generator = torch.Generator(look.score.device).manual_seed(model.observations.shards.rank)
        count, point = (
            min(PARTICLES, integrator.information_particles(model, GHK())[1]),
            model.toward_independence(look.parameters, OFF_THE_BOUNDARY),
        )
        look = evaluate(model, point, integrator(GHK(), count, generator), Wanted(information=count, for_errors=True))
    observed, rough = look.information, look.rough
    candidates = [(observed, rough, free)]
    if inside is not None and rough and (boundary := space.singular_boundary(look.parameters, look.score[k:])):
        across, bending = pad(boundary[0], (0, 0, k, 0))[None], pad(boundary[1], (k, 0, k, 0))[None]
        candidates.insert(0, (observed.plus(bending).holding(across), rough.plus(bending).holding(across), inside))
    for observed, rough, movable in candidates:
        # Noise that leaves a dense information positive definite may still leave it far too small.
        covariance = None if rough and not look.is_exact else observed.invert(movable)[0]
        if covariance := covariance or observed.mended(rough).invert(movable)[0]:
            return covariance, look.parameters
    return None
