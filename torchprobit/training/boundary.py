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

#: The information is taken after moving a singular sigma this share of the way to independence, which gives it about
#: this least eigenvalue. Any closer, the noise in Louis's terms swamps the information.
OFF_THE_BOUNDARY = 0.02
#: The most particles for each row in that information.
PARTICLES = 1024


def covariance_along(
    model: Model, integrator: type[Integrator], evaluation: Evaluation, inside: Tensor | None, free: Tensor | None
) -> tuple[Root, Parameters] | None:
    """The estimates' covariance along the boundary, and the point at which it was taken; None if it does not exist.

    At a singular sigma, the coordinates marked in `inside` `[D]` may move in any way that keeps it singular. At any
    other boundary only the `free` ones may move.
    """
    space, k = model.space, model.space.n_coefficients
    if (
        inside is not None
        and not evaluation.is_exact
        and space.least_eigenvalue(evaluation.parameters) < OFF_THE_BOUNDARY / 2
    ):
        generator = torch.Generator(evaluation.score.device).manual_seed(model.observations.shards.rank)
        count = min(PARTICLES, integrator.information_particles(model, GHK())[1])
        point = model.toward_independence(evaluation.parameters, OFF_THE_BOUNDARY)
        evaluation = evaluate(
            model, point, integrator(GHK(), count, generator), Wanted(information=count, for_errors=True)
        )
    observed, rough = evaluation.information, evaluation.rough
    candidates = [(observed, rough, free)]
    if (
        inside is not None
        and rough
        and (boundary := space.singular_boundary(evaluation.parameters, evaluation.score[k:]))
    ):
        across = pad(boundary[0], (0, 0, k, 0))[None]
        curvature = pad(boundary[1], (k, 0, k, 0))[None]
        candidates.insert(0, (observed.plus(curvature).holding(across), rough.plus(curvature).holding(across), inside))
    for observed, rough, movable in candidates:
        # Noise that leaves a dense information positive definite may still leave it far too small.
        covariance = None if rough and not evaluation.is_exact else observed.invert(movable)[0]
        if covariance := covariance or observed.made_definite(rough).invert(movable)[0]:
            return covariance, evaluation.parameters
    return None
