"""Which integrator a fit gets: the first of those that can take it."""

from torchprobit import kernels
from torchprobit.errors import ProbitError
from torchprobit.inference.alike import ExactPartlyAlike, PartlyAlike
from torchprobit.inference.by_level import by_level
from torchprobit.inference.e_step import Integrator, Task
from torchprobit.inference.effects.integrator import ExactOverEffects, OverEffects, stages_of
from torchprobit.inference.factors.integrator import OverFactors
from torchprobit.inference.factors.patterns import OverPattern
from torchprobit.inference.integrators import GroupwiseMonteCarlo, MonteCarlo, PartlyExact, Quadrature
from torchprobit.inference.pathwise import ExactPathwise, Pathwise
from torchprobit.inference.structured import LinearGivenPoints, OneFactor, Recursion
from torchprobit.model import Parameters
from torchprobit.model.covariances.factor import FactorSpace
from torchprobit.model.covariances.function_space import FunctionSpace
from torchprobit.model.effect_space import EffectSpace
from torchprobit.model.effects.nesting import MOST_AT_THE_TOP
from torchprobit.model.level_space import LevelSpace
from torchprobit.model.model import Model
from torchprobit.model.structures import MOST_DENSE, Markov
from torchprobit.options import option
from torchprobit.samplers import GHK, Sampler

#: In order of preference. A new integrator is a subclass of `Integrator` that is added here.
INTEGRATORS: tuple[type[Integrator], ...] = (
    Quadrature,
    Recursion,
    OneFactor,
    LinearGivenPoints,
    ExactOverEffects,
    ExactPartlyAlike,
    ExactPathwise,
    OverEffects,
    PartlyAlike,
    OverFactors,
    OverPattern,
    Pathwise,
    PartlyExact,
    MonteCarlo,
    GroupwiseMonteCarlo,
)
#: The most cells in a family of relatives that is integrated as a dense matrix. It is ten times MOST_DENSE, which is
#: affordable because such families are few.
MOST_RELATIVES = 1000


def integrator_for(
    model: Model, point: Parameters, sampler: Sampler | None = None, may_be_exact: bool = True
) -> type[Integrator]:
    """The first integrator that can take the model. An exact one is chosen only in place of the default sampler."""
    sampler = GHK() if sampler is None else sampler
    space = model.space
    if isinstance(space, LevelSpace):
        return by_level(integrator_for(model.at_level(0), space.at_level(0, point), sampler, may_be_exact))
    task = Task.at(model, point, sampler)
    is_large = isinstance(space, FunctionSpace) and model.widest_group > MOST_DENSE
    if isinstance(space, EffectSpace):
        is_large = model.most_cells > (MOST_RELATIVES if model.has_relatives else MOST_DENSE)
    for kind in INTEGRATORS:
        is_allowed = (may_be_exact and sampler._is_default) or not (kind.is_exact or kind.most_exact)
        if is_allowed and (kind.is_linear or not is_large) and kind.takes(task):
            return kind
    if isinstance(space, EffectSpace):
        raise _too_many_effects(task, space)
    if is_large and isinstance(space, FactorSpace) and model.observations.scales is not None:
        raise _too_large(space.n_outcomes, "A factor model with a measured outcome needs one.")
    if is_large and not task.is_normal:
        raise _too_large(space.n_outcomes, "A Student t is integrated only as one.")
    if is_large and isinstance(task.structure, Markov) and not kernels.are_enabled():
        raise _too_large(space.n_outcomes, "A longer series needs the compiled kernels, which are switched off.")
    if is_large and isinstance(space, FactorSpace):
        raise _too_large(space.n_outcomes, f"A larger factor model needs {option('sampler', 'factors')}.")
    if is_large and may_be_exact and sampler._is_default:
        raise _too_large(space.n_outcomes, "A larger group needs a Markov structure, or a LowRank with one factor.")
    raise unsupported_covariance_error(space.n_outcomes)


def has_exact_integrals(model: Model, point: Parameters) -> bool:
    if isinstance(model.space, LevelSpace):
        return has_exact_integrals(model.at_level(0), model.space.at_level(0, point))
    return any(kind.is_exact and kind.takes(Task.at(model, point, GHK())) for kind in INTEGRATORS)


def unsupported_covariance_error(n_outcomes: int) -> ProbitError:
    """The error for components that need one dense covariance for all groups, when the model has none."""
    default = f"{option('method', 'accelerated')} with its default sampler"
    if n_outcomes <= MOST_DENSE:
        return ProbitError("Where each id has a covariance of its own, a method of your own must be a subclass of EM.")
    return _too_large(n_outcomes, f"Only {default} and quadrature does without one.")


def _too_many_effects(task: Task, space: EffectSpace) -> ProbitError:
    model, effects = task.model, task.model.observations._effects
    assert effects is not None
    assert effects.nesting is not None
    if not model.response.is_coordinatewise:
        return _too_large(model.most_cells, "A chooser has one for each choice and each alternative but the base.")
    if task.sampler._algorithm != "ghk":
        return unsupported_covariance_error(model.most_cells)
    (top, *_), n_effects = stages_of(model)
    levels = {space.terms[term].group: effects.nesting.most_levels[term] for term in top}
    named = " and ".join(f"{count:,} level{'s' * (count > 1)} of {group}" for group, count in levels.items())
    other = f" A family may instead have up to {MOST_RELATIVES:,} responses, and this has {model.most_cells:,}."
    return ProbitError(
        f"The terms in {', '.join(dict.fromkeys(term.group for term in space.terms))} link {n_effects:,} "
        f"random effects that must be integrated together, from {named}. The limit is {MOST_AT_THE_TOP}, beside those "
        f"of the term with the most levels.{other * model.has_relatives} Make a term with few levels a fixed factor, "
        "or fit parts of the table."
    )


def _too_large(n_outcomes: int, reason: str) -> ProbitError:
    size = f"The largest group has {n_outcomes:,} outcomes or members"
    return ProbitError(f"{size}, and the limit for a dense covariance is {MOST_DENSE}. {reason}")
