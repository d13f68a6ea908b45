"""A table coded as the fitted one was."""

import warnings
from collections.abc import Iterable, Mapping, Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import compress, product
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchprobit.data import checks, linked_rows
from torchprobit.data.coding import ChoiceCoding
from torchprobit.data.coding.base import Matrices
from torchprobit.data.coding.constraints import Constraints
from torchprobit.data.effects.groupings import Twins
from torchprobit.data.names import listed, require_name
from torchprobit.data.other_tables import conformed
from torchprobit.data.outcomes import Outcome
from torchprobit.data.reading import TableFile
from torchprobit.data.sources import Table
from torchprobit.data.tables import incomplete_rows
from torchprobit.data.values.words import label
from torchprobit.errors import CollinearWarning, DroppedRowsWarning, GuessWarning, ProbitError
from torchprobit.model import Design, Observations, Parameters
from torchprobit.model.effects.terms import Effects
from torchprobit.numerics.devices import on_host
from torchprobit.prediction.fitted_table import FittedTable

#: A guard: the most values of a column by which answers are grouped.
MOST_GROUPS = 100
UNSUPPORTED = "the fitted rows with that outcome have no such combination of covariates"


class Coded(NamedTuple):
    """A table's design, for given values of the outcomes that are covariates.

    Attributes:
        offsets: `[N, p]`.
        has_covariates: `[N, q]`, whether each response has all its covariates.
        matrices: the model matrices, with the collinear columns still in them.
        effects: the random effects that are averaged over.
    """

    design: Design
    offsets: Tensor
    has_covariates: np.ndarray
    matrices: Matrices
    effects: Effects | None


class Rows:
    """A table coded for prediction: the N units that have the covariates of some equation.

    An outcome that is a covariate of another is `unread`: it does not come from the table, but takes each value that a
    question needs. It is read if it was set by `with_columns`, or if the responses are `observed`. The columns in
    `more` are read as well.
    """

    def __init__(
        self, fitted: FittedTable, data: Table | None = None, observed: bool = False, more: Sequence[str] = ()
    ) -> None:
        self.fitted, self.coding, spec = fitted, fitted.coding, fitted.coding.specification
        if data is None and fitted.origin is not None:
            data = TableFile(fitted.origin.unchanged())
        if data is not None:
            fitted.require_rowwise()
        self.is_new_table = data is not None
        table = fitted.table if data is None else conformed(self.coding, fitted.table, data, more)
        self.unread = [] if observed else self.coding.causes
        by_id = [spec.id] if spec.id and (spec.occasion or spec.id in table) else []
        names = [
            name
            for name in (*by_id, spec.occasion, spec.covariance_by, *spec.covariance_columns, *self.coding.inputs)
            if name and name not in self.unread
        ]
        missing = table[[require_name(name, table.columns) for name in dict.fromkeys(names)]].isna()
        if by_id and (n_unnamed := int(missing[spec.id].sum())):
            checks.require_labels_throughout(table[spec.id])
            warnings.warn(DroppedRowsWarning(f"{n_unnamed} rows have no {spec.id}, and so no answer."), stacklevel=1)
        if spec.id is None:
            lacking = [missing.filter(items=each.inputs).any(axis=1).to_numpy() for each in self.coding.covariates]
            missing = missing & (np.all(lacking, axis=0)[:, None] | (missing.columns == spec.covariance_by))
        if not isinstance(self.coding, ChoiceCoding) and missing.any(axis=1).all():
            # Such rows go through too, and each gets NaN.
            missing = missing.filter(items=[spec.id, spec.occasion, spec.covariance_by, *spec.covariance_columns])
        incomplete, _ = incomplete_rows(type(self.coding), spec, table, missing)
        self.source = table[~incomplete]
        self.table = self.coding.recoded(self.source.drop(columns=self.unread, errors="ignore"))
        self.layout = self.coding.layout(self.table)
        if self.layout is None:
            self.index = table.index
            self.positions = np.flatnonzero(~incomplete)
        else:
            self.index = pd.Index(pd.factorize(table[spec.id], sort=True)[1], name=spec.id)
            self.positions = self.index.get_indexer(self.layout.ids)
            if self.coding.attributes:  # Each chooser had a row, with its own place in the index.
                self.index = table.index[~table[spec.id].duplicated().to_numpy()]
        self.designs: dict[bytes, Coded] = {}  # The last one only, by the values of the unread outcomes.
        #: `[N, Q]`: the predicted random effects, or NaN for those that are averaged over.
        self.known_effects: Tensor | None = None

    def __len__(self) -> int:
        return len(self.positions)

    @property
    def has_covariates(self) -> np.ndarray:
        """`[N, q]`: whether each response has its covariates, as do the outcomes that it depends on."""
        if not self.designs:
            self.design(np.full(len(self.coding.responses), np.nan))
        return self._with_causes(next(iter(self.designs.values())).has_covariates)

    @cached_property
    def present(self) -> np.ndarray:
        """`[N, q]`: whether each response has its covariates and can be estimated, for all values of the unread
        outcomes.
        """
        return self.present_with(None)

    def present_with(self, drawn: np.ndarray | None) -> np.ndarray:
        """As `present`, `[..., N, q]`, if the unread outcomes take their values in `drawn` `[..., N, q]`."""
        found = self.has_covariates
        names = [name for name in self.unread if name not in self.coding.measures]
        places = [*map(list(self.coding.columns).index, names)]
        for values in (
            product(*(range(len(self.coding.columns[name])) for name in names)) if self.coding.aliases else ()
        ):
            codes = np.full(len(self.coding.responses), np.nan)
            codes[places] = values
            drew_other_values = False if drawn is None else (drawn[..., places] != values).any(-1, keepdims=True)
            found = found & (self._with_causes(~self.unsupported(codes)) | drew_other_values)
        return found

    def unsupported(self, codes: np.ndarray, nearby: "Rows | None" = None) -> np.ndarray:
        """`Coding.unsupported` `[N, q]`, if the unread outcomes are as in `codes` `[q]`."""
        return self.coding.unsupported(
            self._coded(codes).matrices, self.layout, None if nearby is None else nearby._coded(codes).matrices
        )

    def _with_causes(self, holds: np.ndarray) -> np.ndarray:
        return (
            np.column_stack([holds[:, [i, *self.causes([i])]].all(1) for i in range(holds.shape[1])])
            if self.unread
            else holds
        )

    def with_columns(self, columns: Mapping[str, Any]) -> "Rows":
        """The same units with other covariates. If the occasion is also a covariate, the covariate changes but the row
        keeps its position.
        """
        self.fitted.require_rowwise()
        changed = copy(self)
        changed.table = self.table.assign(**columns)
        changed.designs = {}
        changed.unread = [name for name in self.unread if name not in columns]
        for name in "covariance_columns", "present", "_with_fitted_levels":
            vars(changed).pop(name, None)
        return changed

    def with_effects(self, predicted: pd.DataFrame) -> "Rows":
        """The same units, with the random effects fixed at their `mean` in the table of `predicted` effects."""
        assert self.coding.random is not None
        changed, columns = copy(self), []
        for term in self.coding.random.terms:
            grouping = self.coding.random.groupings[term.group]
            table = predicted[predicted["group"] == term.group]
            if self.is_new_table and isinstance(grouping, Twins):
                raise ProbitError('Nothing says which fitted twin a row of another table is. Use given="observed".')
            labels = grouping.labels(self.units())
            columns += [
                table[table["effect"] == name].set_index("level")["mean"].reindex(labels) for name in term.names
            ]
            if columns[-1].isna().all():
                message = (
                    f"No {term.group} of this table is a fitted one, such as {table['level'].iloc[0]}, so all are new."
                )
                warnings.warn(GuessWarning(message), stacklevel=1)
        changed.known_effects = on_host(np.column_stack(columns))
        changed.designs = {}
        return changed

    def units(self) -> pd.DataFrame:
        """The columns that say which levels of the random effects each unit has."""
        assert self.coding.random is not None
        return self.coding.random.units(self.source, self.layout)

    def linked(self, keeps_all: bool = False) -> linked_rows.Linked:
        """The fitted rows, linked by their random effects as they were in the fit."""
        return linked_rows.linked(
            self.coding, self.source, self.layout, self.observations(self.observed_codes()), keeps_all
        )

    def with_unread(self, name: str) -> "Rows":
        """The same `observed` units, except that this outcome is unread if it is a covariate."""
        changed = copy(self)
        changed.unread, changed.designs = [name] * (name in self.coding.causes), {}
        return changed

    def limits(self, response: int) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper limits of a measured response, `[N]` each."""
        places, kind = next(each for each in self.measured_kinds() if response in each[0])
        lower, upper = (np.broadcast_to(limit, (len(self), len(places))) for limit in kind.limits())
        return lower[:, places.index(response)], upper[:, places.index(response)]

    def measured_kinds(self) -> list[tuple[range, Outcome]]:
        """Each kind of measured outcome, with its positions among the responses."""
        places = range(len(self.coding.responses))
        return [(places[positions], kind) for _, positions, kind in self.coding.measured_kinds(self.table, self.layout)]

    def weights(self) -> np.ndarray:
        """The units' weights `[N]`, from whichever of the fit's columns of weights this table has."""
        spec, weights = self.coding.specification, np.ones(len(self))
        for name in spec.weights, spec.sampling_weights:
            if name is not None and name in self.source:
                values = checks.weights(self.source[name])
                weights *= values if self.layout is None else self.layout.one_each(values, name)
        return weights

    def observed_codes(self) -> np.ndarray:
        """The responses `[N, q]` that the table holds."""
        if self.is_new_table:
            self.fitted.require_rowwise_outcomes()
        for name in self.coding.columns:
            require_name(name, self.source.columns)
        return self.coding.codes(self.source, self.layout)

    def with_absent_responses(self) -> "Rows":
        """The same units, where an outcome with no column counts as missing in every row, provided that some outcome
        has one.
        """
        absent = [name for name in self.coding.columns if name not in self.source]
        changed = copy(self)
        if len(absent) < len(self.coding.columns):
            changed.source = self.source.reindex(columns=[*self.source.columns, *absent])
        return changed

    def groups(self, name: str) -> dict[Any, np.ndarray]:
        """For each value of a column, the units `[N]` that have it."""
        if name not in self.source:
            raise ProbitError(f"The fit holds no column {name!r}. Give a table that has it as data.")
        codes, values = pd.factorize(self.source[name], sort=True)
        if len(values) > MOST_GROUPS:
            raise ProbitError(f"{name} has {len(values):,} values; the limit for groups is {MOST_GROUPS}.")
        codes = codes if self.layout is None else self.layout.one_each(codes, name)
        return {value: codes == code for code, value in enumerate(values.tolist())}

    def is_estimable(self) -> np.ndarray:
        """`[N]`: whether every response that the unit or its group has is `present`."""
        found = (self.present | np.isnan(self.observed_codes())).all(1)
        spec = self.coding.specification
        if self.layout is None and spec.id in self.source:
            return pd.Series(found).groupby(self.source[spec.id].to_numpy()).transform("all").to_numpy()
        return found

    def causes(self, responses: Iterable[int]) -> list[int]:
        """The unread outcomes on which these responses depend, directly or not."""
        if not self.unread:
            return []
        names = list(self.coding.columns)
        parents = {name: [cause for cause in self.unread if name in self.coding.inputs[cause]] for name in names}
        try:
            order = list(TopologicalSorter(parents).static_order())
        except CycleError as error:
            loop = " and ".join(error.args[1][1:])
            raise ProbitError(
                f"{loop} are covariates of each other, so their probabilities do not add up to 1."
            ) from None
        found = set()
        wanted = {names[response] for response in responses}
        for name in reversed(order):
            if name in wanted or name in found:
                found.update(parents[name])
        return sorted(names.index(name) for name in found)

    def design(self, codes: np.ndarray) -> tuple[Design, Tensor]:
        """The design and offsets `[N, p]` if the unread outcomes are as in `codes` `[q]` or `[N, q]`."""
        return self._coded(codes)[:2]

    def means(self, parameters: Parameters, codes: np.ndarray) -> np.ndarray:
        """The latent means `[N, p]` if the unread outcomes are as in `codes`."""
        design, offsets = self.design(codes)
        return (design.means(parameters.beta) + offsets).numpy()

    def kept_matrices(self) -> Matrices:
        """The columns that have coefficients, if the responses are `observed`."""
        return {key: matrix[self.coding.kept[key]] for key, matrix in self._coded(np.zeros(0)).matrices.items()}

    def _coded(self, codes: np.ndarray) -> Coded:
        values = codes[..., [*map(list(self.coding.columns).index, self.unread)]]
        values = np.where(np.isfinite(values), values, [*map(self.fitted.typical_code, self.unread)])
        if (key := values.tobytes()) not in self.designs:
            columns = zip(self.unread, np.broadcast_to(values, (len(self), len(self.unread))).T, strict=True)
            table = self.table.assign(
                **{name: self.coding.columns[name].as_covariate(column) for name, column in columns}
            )
            fixed = Constraints(self.coding.specification.fixed)
            matrices, offsets = self.coding.split(
                self.coding.matrices(table, self.layout, [None] * len(self.coding.equations)), fixed
            )
            kept = {outcome: matrix[self.coding.kept[outcome]] for outcome, matrix in matrices.items()}
            present = self.coding.present(matrices, self.layout)
            coded = Coded(*self.coding.design(kept, offsets, self.layout), present, matrices, None)
            self.designs = {key: coded if self.coding.random is None else self._with_random(coded, table)}
        return self.designs[key]

    def _with_random(self, coded: Coded, table: pd.DataFrame) -> Coded:
        assert self.coding.random is not None
        design = self.coding.design_of_effects(table, self.layout)
        offsets = coded.offsets
        present = coded.has_covariates & design.isfinite().all(2).numpy()[:, : coded.has_covariates.shape[1]]
        if (known := self.known_effects) is not None:
            offsets = offsets + (design * known[:, None]).nansum(2)
            design = design * known.isnan()[:, None]
        return coded._replace(
            offsets=offsets, has_covariates=present, effects=self.coding.random.effects(design, self.units())
        )

    def observations(self, codes: np.ndarray, all_zero: bool = False, cells: np.ndarray | None = None) -> Observations:
        """The boxes of the responses `codes`, `[q]` or `[N, q]`, where NaN leaves a response open.

        With `all_zero` every response is 0, though the means still follow `codes`. Any `cells` `[N, q, 2]` replace
        those of the measured responses.
        """
        design, offsets, *_, effects = self._coded(codes)
        codes = np.broadcast_to(0.0 if all_zero else codes, (len(self), len(self.coding.responses)))
        cells = self.coding.cells(codes, self.source, self.layout) if cells is None else cells
        found = self.coding.observations(design, offsets, codes, self.layout, offsets.new_ones(len(self)), cells)
        return self.coding.with_levels(
            replace(found, columns=self.covariance_columns, _effects=effects), self._with_fitted_levels, self.layout
        )

    @cached_property
    def _with_fitted_levels(self) -> pd.DataFrame:
        """A row whose `covariance_by` has been moved to a value between the levels keeps its covariance."""
        if (name := self.coding.specification.covariance_by) is None:
            return self.table
        is_level = self.table[name].map(label).isin(self.coding.covariance_levels)
        return self.table[name].astype(object).where(is_level, self.source[name]).to_frame()

    @cached_property
    def covariance_columns(self) -> Tensor | None:
        occasion = self.coding.specification.occasion
        table = self.table if occasion is None else self.table.assign(**{occasion: self.source[occasion]})
        return self.coding.covariance_columns(table, self.layout)

    def in_groups(self, codes: np.ndarray, cells: np.ndarray | None = None) -> Observations:
        """As `observations`, but with the units linked into their groups."""
        found = self.observations(codes, cells=cells)
        counts = str(self.coding.specification.weights)
        if (
            self.coding.random
            and self.coding.random.counts_repeat_rows
            and counts in self.source
            and (self.source[counts] != 1).any()
        ):
            raise ProbitError(
                f"This answer takes a group's rows one by one. Give a table that repeats them, without {counts}."
            )
        if self.coding.random and self.layout is None:  # A response that lacks a covariate tells its group nothing.
            lacks = on_host(~self.has_covariates)
            found = replace(
                found, lower=found.lower.masked_fill(lacks, -torch.inf), upper=found.upper.masked_fill(lacks, torch.inf)
            )
        return self.coding.in_groups(found, self.source)

    def frame(self, values: np.ndarray, columns: Any, warn: bool = True, stacklevel: int = 4) -> pd.DataFrame:
        """Values `[N, k]` as a DataFrame with the table's index or ids, and NaN for the units left out."""
        frame = pd.DataFrame(values, self.positions, columns).reindex(range(len(self.index))).set_axis(self.index)
        if warn and (gaps := frame.isna().any(axis=1).to_numpy(copy=True)).any():
            if (unsupported := self.has_covariates & ~self.present & gaps[self.positions, None]).any():
                gaps[self.positions[unsupported.any(1)]] = False
                names = listed([each.name for each in compress(self.coding.responses, unsupported.any(0))], 7)
                message = f"{unsupported.any(1).sum()} of {len(frame)} rows have NaN for {names}: {UNSUPPORTED}."
                warnings.warn(CollinearWarning(message), stacklevel=stacklevel)
            if gaps.any():
                reason = "a covariate or occasion is missing, or the condition cannot hold"
                warnings.warn(
                    DroppedRowsWarning(f"{gaps.sum()} of {len(frame)} rows have NaN: {reason}."), stacklevel=stacklevel
                )
        return frame
