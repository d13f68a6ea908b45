"""Profile likelihood intervals of a result, from its fitted rows."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd
import torch
from scipy.special import ndtri

from torchprobit.data.spreads import centres_of, spreads_of
from torchprobit.errors import NotConvergedWarning, ProbitError, require_between, require_seed
from torchprobit.model.covariances.confirmatory import ConfirmatorySpace
from torchprobit.model.covariances.factor import LEAST_UNIQUENESS, FactorSpace
from torchprobit.model.covariances.function_space import FunctionSpace
from torchprobit.model.covariances.series import LEAST_CORRELATION
from torchprobit.model.groups import all_batches, without_empty_cells
from torchprobit.model.level_space import LevelSpace
from torchprobit.model.prior import weak_prior
from torchprobit.model.problem import Problem
from torchprobit.model.responses.choice import DifferenceSpace
from torchprobit.model.shards import ALONE
from torchprobit.model.space import ParameterSpace
from torchprobit.model.structures import MOST_DENSE
from torchprobit.numerics.devices import on_host
from torchprobit.numerics.modes import default_modes
from torchprobit.numerics.threads import threads_for_blocks
from torchprobit.results.questions import Questions
from torchprobit.samplers import GHK, Factors
from torchprobit.training.profiles import Profiles

#: An interval gets a warning if Monte Carlo error may move an end by more than this many standard errors.
ROUGH = 0.1


def profile_intervals(result: Questions, names: Sequence[str], alpha: float, seed: int) -> pd.DataFrame:
    """`lower` and `upper` for these parameters."""
    places = [int(result.params.index.get_indexer(pd.Index([name]))[0]) for name in names]
    k = len(result.terms)
    if result._loadings and result._loadings.values.shape[1] > 1 and max(places, default=0) >= k:
        raise ProbitError("Loadings on several factors have no profile, since a rotation can give one any value.")
    errors = result.bse.tolist()
    if gap := result._at_usual_gap:
        errors[-1] = gap.se
    table = profile_ends(
        result, [(name, place, errors[place]) for name, place in zip(names, places, strict=True)], alpha, seed
    )
    if gap:
        rows = [row for row, place in enumerate(places) if place >= k]
        ends = table.iloc[rows]
        table.iloc[rows] = (ends * (ends != LEAST_CORRELATION)) ** (gap.unit / gap.gap)
    return table


@torch.no_grad()
@default_modes()
def profile_ends(result: Questions, wanted: Sequence[tuple[str, int, float]], alpha: float, seed: int) -> pd.DataFrame:
    """Profile intervals for the `wanted` quantities, each given by its name, position and standard error."""
    require_between("alpha", alpha, 0, 1)
    require_seed(seed)
    if result._assumptions.sampling_weights or result._assumptions.clusters:
        raise ProbitError("A profile likelihood is not valid with sampling weights or clusters. Use Wald's intervals.")
    profiles = _profiles_of(result, seed % 2**32)
    names = [name for name, _, _ in wanted]
    with threads_for_blocks():
        found = [profiles.interval(place, ndtri(1 - alpha / 2), se) for _, place, se in wanted]
    table = pd.DataFrame(found, pd.Index(names), ["lower", "upper"], dtype=float)
    if len(lost := table.index[table.isna().any(axis=1)]):
        message = f"No maximum was found with {', '.join(lost)} held, so an end of the interval is NaN."
        warnings.warn(NotConvergedWarning(message), stacklevel=6)
    elif wanted and (error := profiles.ascent[2].error) > ROUGH:
        warnings.warn(
            NotConvergedWarning(f"Monte Carlo error may move an end by {error:.1f} standard errors."), stacklevel=6
        )
    return table


def _profiles_of(result: Questions, seed: int) -> Profiles:
    rows = result._rows(None, observed=True)
    space = result._fitted_sigma().space_to_refit()
    observations = (
        rows.linked().rows
        if rows.coding.random
        else replace(rows.in_groups(rows.observed_codes()), weights=on_host(rows.weights()))
    )
    columns = (rows.coding, rows.kept_matrices(), rows.source, result.terms, ALONE)
    prior = None
    if result.prior:
        prior = weak_prior(
            Problem(observations, [], result.terms, spreads=spreads_of(*columns), centres=centres_of(*columns))
        )

    def as_fitted(space: ParameterSpace) -> ParameterSpace:
        if result.response == "multinomial":
            space = DifferenceSpace(space.n_coefficients, space.n_outcomes, space.entries, held=space.held)
        if isinstance(space, FactorSpace | ConfirmatorySpace) and prior is None:
            space = replace(space, least_uniqueness=LEAST_UNIQUENESS)
        has_members = (
            observations.groups is not None and observations._effects is None
        ) or observations.columns is not None
        return space.for_groups(all_batches(observations)) if has_members else space

    space = first = as_fitted(space)
    if isinstance(levels := result._fitted_sigma().space, LevelSpace):
        space = LevelSpace.of([as_fitted(levels.of_level(level)) for level in range(len(levels.spaces))], levels.labels)
    coordinates = on_host(result._for_answers[0].to_numpy().copy())
    if observations._effects is not None:
        space = result._fitted_sigma().with_effects(space)
        coordinates = result._fitted_sigma().coordinates(result.params)
        space = space if prior is None else space.with_prior()
    if result._at_usual_gap:
        coordinates[-1] = result._at_usual_gap.correlation
    has_factors = (
        isinstance(first, FactorSpace | ConfirmatorySpace)
        and result._assumptions.dof is None
        and observations.scales is None
    )
    if isinstance(first, FunctionSpace) and space.n_outcomes > MOST_DENSE and not has_factors:
        observations = without_empty_cells(observations)
    return Profiles(observations, space, prior, space.unpack(coordinates), Factors() if has_factors else GHK(), seed)
