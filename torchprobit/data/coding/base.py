"""What every layout of table shares."""

import math
from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from itertools import cycle, pairwise
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchprobit.data import checks
from torchprobit.data.aliases import Aliases
from torchprobit.data.categories import Categories, notes_of, require_variation
from torchprobit.data.coding.constraints import Constraints
from torchprobit.data.coding.layout import LongLayout, places_of
from torchprobit.data.coding.measuring import Measuring
from torchprobit.data.effects.coding import EffectCoding, random_terms
from torchprobit.data.formulas.covariates import Covariates
from torchprobit.data.formulas.declarations import Declaration
from torchprobit.data.formulas.equations import Equation, terms_of
from torchprobit.data.formulas.random_terms import RandomTerm
from torchprobit.data.measures import Measure
from torchprobit.data.records import plain
from torchprobit.data.rules import rules_of
from torchprobit.data.specification import Specification
from torchprobit.data.values.words import label
from torchprobit.errors import ProbitError, unknown
from torchprobit.model.design import Design
from torchprobit.model.observations import Observations
from torchprobit.model.problem import coefficient_name
from torchprobit.model.shards import Shards
from torchprobit.numerics.devices import on_host
from torchprobit.options import option

#: Columns `[rows, k]` by the outcome whose coefficients they have; the one key of a long table is None.
Matrices = Mapping[str | None, pd.DataFrame]
Offsets = Mapping[str | None, np.ndarray]
#: The outcome and term of each coefficient.
Terms = list[tuple[str | None, str]]


class Identified(NamedTuple):
    """The matrices without their collinear columns, the coefficients and thresholds, and each outcome's aliases."""

    matrices: Matrices
    terms: Terms
    aliases: dict[str, Aliases]


@dataclass(frozen=True, kw_only=True)
class Coding(Measuring):
    """Everything learnt from the fitted table that is needed to code another in the same way.

    A unit is a row of a wide table or an id of a long one. It has q responses and p latent coordinates.

    Attributes:
        columns: the categories of each outcome column.
        covariates: of each part of each equation, in order.
        occasions: a long table's labels, in order.
        is_ordered, order_is_guess: whether that order is known, and whether it lacks good evidence.
        dates: for each covariate that is a date, the order of its day, month and year.
        attributes: for a choice with a row for each chooser, the column that holds each attribute of each alternative.
        reading: how the fitted table was read, as `Read.record` has it.
        kept: the columns of the model matrices that have a free coefficient.
        aliases: for each outcome column that lost some to collinearity, how they follow from the others.
        deviations: for each measured outcome, or each of its occasions, the standard deviation if that is fixed.
        random: the random effects, if there are any.
        covariance_levels: the labels of `covariance_by`, in order.
    """

    specification: Specification
    equations: list[Equation]
    columns: dict[str, Categories]
    covariates: list[Covariates]
    occasions: list[str] = field(default_factory=list)
    is_ordered: bool = True
    order_is_guess: bool = False
    dates: dict[str, str] = field(default_factory=dict)
    attributes: dict[str, list[str]] = field(default_factory=dict)
    reading: dict[str, Any] = field(default_factory=dict)
    kept: dict[str | None, list[str]] = field(default_factory=dict)
    aliases: dict[str, Aliases] = field(default_factory=dict)
    deviations: dict[str, float | None] = field(default_factory=dict)
    random: EffectCoding | None = None
    covariance_levels: list[str] = field(default_factory=list)

    # Learning

    @classmethod
    def checked(cls, specification: Specification, equations: list[Equation]) -> list[Equation]:
        """Refuse equations that this layout cannot take, and return the others."""
        if barred := [equation for equation in equations if len(equation.parts) > 1]:
            raise ProbitError(
                f"The formula {barred[0].right!r} may have one bar with {option('response', 'multinomial')}, and else "
                "none."
            )
        if empty := [equation for equation in equations if not len(equation.parts[0])]:
            if empty[0].random:
                raise ProbitError(
                    f"The formula for {empty[0].outcomes[0]} needs a fixed term too, such as the intercept."
                )
            raise ProbitError(f"The formula for {empty[0].outcomes[0]} must have the form `y1 + y2 ~ x`.")
        return equations

    @classmethod
    def rows_needed(cls, specification: Specification, table: pd.DataFrame, outcomes: list[str]) -> np.ndarray:
        """`[rows]`: whether the covariates of these outcomes matter."""
        return rules_of(specification).rows_needed(table, outcomes)

    @classmethod
    def lost_with(cls, specification: Specification, table: pd.DataFrame, incomplete: np.ndarray) -> np.ndarray:
        """Marks `[rows]` of the `incomplete` rows, and of any others that are useless without them."""
        return incomplete

    @classmethod
    def learn(cls, specification: Specification, equations: list[Equation], table: pd.DataFrame, **known: Any) -> Self:
        rules = rules_of(specification)
        names = [name for equation in equations for name in equation.outcomes]
        if isinstance(specification.levels, Mapping):
            without = set(specification.roles) - {specification.occasion, specification.covariance_by, *names}
            with_levels = [name for name in table.columns if name not in without]
            if strays := [name for name in specification.levels if name not in with_levels]:
                raise unknown("column in levels", strays[0], with_levels)
        declarations = {
            name: declaration for equation in equations for name, declaration in equation.declarations.items()
        }
        columns = {name: cls._column(specification, table[name], declarations.get(name)) for name in names}
        require_variation(columns.values(), table, specification.has_prior and specification.response != "multinomial")
        read = {name for equation in equations for name in equation.inputs(table.columns)}
        recoded = _recoded(table, [columns[name] for name in names if name in read])
        covariates = [
            rules.covariates(terms, recoded, cls.rows_needed(specification, table, equation.outcomes))
            for equation in equations
            for terms in equation.parts
        ]
        known |= cls._occasions(specification, table)
        if specification.covariance_by:
            known["covariance_levels"] = [*map(label, pd.factorize(table[specification.covariance_by], sort=True)[1])]
        groupings = known.pop("groupings", {})
        coding = cls(specification=specification, equations=equations, columns=columns, covariates=covariates, **known)
        if not groupings:
            return coding
        of_effects = [
            rules.covariates(
                terms_of(term.effects)[0], recoded, cls.rows_needed(specification, table, equation.outcomes)
            )
            for equation, term in random_terms(equations)
        ]
        return replace(coding, random=EffectCoding(groupings, of_effects).with_terms(equations, coding._effects_of))

    def _effects_of(self, equation: Equation, term: str) -> dict[str, int | None]:
        """The names of the random effects that a column has, each with its coordinate unless all share it."""
        if len(self.columns) == 1:
            return {term: None}
        return {coefficient_name(name, term): self.outcomes.index(name) for name in equation.outcomes}

    @classmethod
    def _column(cls, specification: Specification, column: pd.Series, declaration: Declaration | None) -> Categories:
        if declaration is None:
            return cls._categories(specification, column)
        if not declaration.kind._is_measured:
            return cls._categories(replace(specification, response=declaration.keyword), column)
        if specification.declared_levels(name := str(column.name)):
            raise ProbitError(f"The outcome {name!r} is measured, and so has no levels.")
        return Measure(name, [], is_constant=bool(column.isna().all()), declaration=declaration)

    @classmethod
    def _categories(cls, specification: Specification, column: pd.Series) -> Categories:
        return rules_of(specification).categories(
            specification.response, column, specification.levels_of(str(column.name))
        )

    @classmethod
    def _occasions(cls, specification: Specification, table: pd.DataFrame) -> dict[str, Any]:
        return {}

    def identified(self, matrices: Matrices, table: pd.DataFrame, shards: Shards) -> Identified:
        """Drop each outcome's collinear columns, and list the coefficients and thresholds that remain."""
        kept = dict[str | None, pd.DataFrame]()
        aliases = dict[str, Aliases]()
        thresholds = []
        floors = rules_of(self.specification).collinear_floors
        last = None
        for (key, matrix), categories in zip(matrices.items(), self.columns.values(), strict=True):
            observed = ~np.isnan(categories.codes(table[categories.name]))
            if len(categories) <= 2:
                # Outcomes often share their matrix and their rows.
                if last is None or last[0] is not matrix or shards.any((last[1] != observed).any()):
                    last = matrix, observed, checks.drop_collinear(matrix, observed, floors, shards)
                kept[key], lost = last[2]
                if kept[key].empty:
                    raise ProbitError(f"The outcome {categories.name!r} has no coefficient left to estimate.")
            else:  # The thresholds take the intercept's place.
                others = matrix.columns.drop("Intercept", errors="ignore")
                matrix = matrix.assign(Intercept=1.0)[["Intercept", *others]]
                matrix, lost = checks.drop_collinear(matrix, observed, floors, shards)
                kept[key] = matrix.drop(columns="Intercept")
                thresholds += [(key, f"{below}|{above}") for below, above in pairwise(categories.labels)]
            aliases |= {categories.name: lost} if lost else {}
        terms = [(key, term) for key, matrix in kept.items() for term in matrix.columns]
        return Identified(kept, terms + thresholds, aliases)

    def constant_outcomes(self, codes: np.ndarray, shards: Shards) -> list[str]:
        """The names of the outcomes that never vary, given the fitted responses `[N, q]`."""
        return [name for name, each in self.columns.items() if each.is_constant]

    def with_deviations(self, constraints: Constraints, by_occasion: bool) -> Self:
        """With a standard deviation for each measured outcome, or for each of its occasions."""
        names = self.occasions if by_occasion and self.occasions and self.measures else self.measures
        return replace(self, deviations={name: constraints.deviation(name) for name in names})

    def fixed_correlations(self, constraints: Constraints) -> dict[tuple[int, int], float]:
        return constraints.correlations(self.outcomes, has_units=bool(self.measures))

    def notes(self) -> list[str]:
        return notes_of(self.columns.values())

    # What was learnt

    def kinds(self) -> dict[str, str]:
        """The kind of each outcome column; empty unless the formula declares some."""
        declared = {
            name: declaration.keyword
            for equation in self.equations
            for name, declaration in equation.declarations.items()
        }
        return {name: declared.get(name, self.specification.response) for name in self.columns if declared}

    @property
    def all_covariates(self) -> list[Covariates]:
        """The covariates of the equations, and then those of the random terms."""
        return [*self.covariates, *(self.random.covariates if self.random else ())]

    @cached_property
    def inputs(self) -> dict[str, list[str]]:
        """The columns that the covariates read, each with the outcome columns whose equations read it."""
        owners = [equation.outcomes for equation in self.equations for _ in equation.parts]
        owners += [equation.outcomes for equation, _ in random_terms(self.equations)]
        found: dict[str, list[str]] = {}
        for outcomes, covariates in zip(owners, self.all_covariates, strict=True):
            for name in covariates.inputs:
                found.setdefault(name, []).extend(outcomes)
        return found

    def sources(self) -> dict[str, list[str]]:
        """The columns that each outcome is made of."""
        return {name: each.of_outcome(name).sources(self.inputs) for each in self.equations for name in each.outcomes}

    @property
    def causes(self) -> list[str]:
        """The outcomes that are covariates too, and whose columns follow from their latent values."""
        names = [name for name in self.columns if name in self.inputs]
        return [name for name in names if name not in self.measures or self.measures[name].has_one_column]

    @cached_property
    def factors(self) -> dict[str, list[Any]]:
        """The levels of each column that some equation reads as a factor."""
        return {
            name: levels.tolist() for each in reversed(self.all_covariates) for name, levels in each.factors.items()
        }

    @property
    def has_unfitted_levels(self) -> bool:
        """Whether some level of a factor occurs only in rows with no response to its equation."""
        return any(labels for each in self.all_covariates for labels in each.unfitted.values())

    def times(self) -> list[float] | None:
        """The times of the p coordinates, if they are points in time."""
        return None

    def marginals(self) -> dict[str, tuple[int, int]]:
        """The columns of a prediction, each with its response and category: the 1 if binary, and otherwise every
        one.
        """
        return {
            categories.name if categories.is_binary else f"{categories.name}={text}": (i, code)
            for i, categories in enumerate(self.responses)
            for code, text in enumerate(categories.labels)
            if code == 1 or not categories.is_binary
        }

    def category_keys(self, categories: Categories) -> Sequence[str | int]:
        """What makes a category the same one in two fits of a table."""
        return range(len(categories))

    def changeable(self) -> list[str]:
        """The covariates that have effects, through the means or through the covariance."""
        spec = self.specification
        others = [name for name in spec.covariance_columns if name not in (spec.id, spec.occasion, *self.inputs)]
        return [*self.inputs, *others]

    def places_of_change(self, name: str, layout: LongLayout | None, n_rows: int) -> dict[str, np.ndarray]:
        """For each marginal effect of this covariate, by name, the rows `[rows]` in which it changes."""
        return {name: np.ones(n_rows, dtype=bool)}

    def describes_the_unit(self, name: str) -> bool:
        """Whether a covariate has one value for each unit."""
        return True

    # Applying it

    def layout(self, table: pd.DataFrame) -> LongLayout | None:
        return None

    def recoded(self, table: pd.DataFrame) -> pd.DataFrame:
        """The table with each outcome that is also a covariate converted to numbers or a factor."""
        return _recoded(table, [each for name, each in self.columns.items() if name in self.inputs and name in table])

    @abstractmethod
    def matrices(self, table: pd.DataFrame, layout: Any, needed: Sequence[np.ndarray | None]) -> Matrices:
        """Every column that the formula makes of a recoded table, with NaN in the rows that lack a covariate.

        It is an error if a term is undefined in the rows that its equation needs, which `needed` marks.
        """

    def split(self, matrices: Matrices, constraints: Constraints) -> tuple[Matrices, Offsets]:
        """The columns whose coefficients are free, and the offsets `[rows]` that the others add up to."""
        parts = {key: constraints.split(matrix, key) for key, matrix in matrices.items()}
        return {key: free for key, (free, _) in parts.items()}, {key: offset for key, (_, offset) in parts.items()}

    @abstractmethod
    def design(self, matrices: Matrices, offsets: Offsets, layout: Any) -> tuple[Design, Tensor]:
        """The design, and the offsets `[N, p]`. A row that lacks a covariate has zeros."""

    def present(self, matrices: Matrices, layout: Any) -> np.ndarray:
        """`[N, q]`: whether each response has its covariates."""
        return np.column_stack([matrix.notna().all(axis=1) for matrix in matrices.values()])

    def unsupported(self, matrices: Matrices, layout: Any, nearby: Matrices | None = None) -> np.ndarray:
        """Marks `[N, q]` of the responses that the fit says nothing about, because of a dropped column.

        With `nearby`, the question is about a small change of the rows toward those.
        """
        found = np.zeros((len(next(iter(matrices.values()))), len(self.columns)), dtype=bool)
        for place, (key, name) in enumerate(zip(matrices, self.columns, strict=True)):
            if aliases := self.aliases.get(name):
                values = [self._compared(aliases.values_in(each[key]), layout) for each in (matrices, nearby) if each]
                found[:, place] = aliases.are_moved(*values) if nearby else aliases.are_broken(*values)
        return found

    def _compared(self, values: np.ndarray, layout: Any) -> np.ndarray:
        """The part of some columns `[rows, k]` that the likelihood depends on."""
        return values

    def codes(self, table: pd.DataFrame, layout: Any) -> np.ndarray:
        """The responses `[N, q]` in a table that is not recoded, with NaN for missing."""
        codes = np.empty((len(table), len(self.columns)))
        for place, (name, categories) in enumerate(self.columns.items()):
            codes[:, place] = categories.codes(table[name])
        return codes

    def observations(
        self, design: Design, offsets: Tensor, codes: np.ndarray, layout: Any, weights: Tensor, cells: np.ndarray | None
    ) -> Observations:
        """The boxes of responses `[N, q]`, and of the `cells` of those that are measured."""
        codes = codes if cells is None else np.where(self.is_measured, np.nan, codes)
        boxes = self._boxes(design, torch.from_numpy(np.require(codes, float, "W")), layout, weights)
        if cells is not None:
            low, high = on_host(cells).unbind(2)
            is_measured = on_host(self.is_measured)
            lower, upper = low.where(is_measured, boxes.lower), high.where(is_measured, boxes.upper)
            boxes = replace(boxes, lower=lower, upper=upper, scales=self.scales)
        return replace(boxes.with_offsets(offsets), dof=float(self.specification.dof or math.inf))

    def covariance_columns(self, table: pd.DataFrame, layout: LongLayout | None) -> Tensor | None:
        """`[N, p, c]`, with NaN for an absent occasion."""
        if not (names := self.specification.covariance_columns):
            return None
        if outcomes := [name for name in names if name in self.columns]:
            raise ProbitError(f"The covariance cannot look at {outcomes[0]}, which is an outcome.")
        values = np.column_stack([checks.finite_numbers(table[name]) for name in names])
        return on_host(values[:, None] if layout is None else layout.spread(values, np.nan))

    def with_levels(self, observations: Observations, table: pd.DataFrame, layout: LongLayout | None) -> Observations:
        """With each unit's level of `covariance_by`, if there is such a column."""
        if (name := self.specification.covariance_by) is None:
            return observations
        positions, values = pd.factorize(table[name])
        levels = np.array(places_of(values, self.covariance_levels, name))[positions]
        levels = levels if layout is None else layout.one_each(levels, name)
        return replace(observations, _levels=on_host(levels), _level_labels=self.level_labels)

    @property
    def level_labels(self) -> tuple[str, ...]:
        return tuple(f"{self.specification.covariance_by}={level}" for level in self.covariance_levels)

    def in_groups(self, observations: Observations, table: pd.DataFrame) -> Observations:
        """The table's units with their groups, where those are not the units themselves."""
        if self.random is None:
            return observations
        return self.random.in_groups(observations, self.random.levels(self.random.units(table, self.layout(table))))

    def design_of_effects(self, table: pd.DataFrame, layout: Any, is_fitted: bool = False) -> Tensor:
        """The random effects' design `[N, p, Q]` for a recoded table, with NaN where a covariate is missing."""
        assert self.random is not None
        needed = [
            self.rows_needed(self.specification, table, equation.outcomes) if is_fitted else None
            for equation, _ in random_terms(self.equations)
        ]
        return self.random.design(table, partial(self._on_cells, layout), needed)

    def _on_cells(self, layout: Any, column: np.ndarray) -> Tensor:
        """Spread a column `[rows]` over the cells `[N, p]`."""
        return on_host(column)[:, None].expand(-1, len(self.outcomes))

    def _boxes(self, design: Design, responses: Tensor, layout: Any, weights: Tensor) -> Observations:
        return Observations.ordinal(design, responses, [*map(len, self.responses)], weights)

    def can_occur(self, codes: np.ndarray, layout: Any, n_units: int) -> np.ndarray:
        """`[N]`: whether a unit could have these responses `[q]`."""
        return np.ones(n_units, dtype=bool)

    def coordinates_of(self, codes: np.ndarray) -> np.ndarray:
        """`[p]`: the latent coordinates that these responses `[q]`, NaN where open, are about."""
        return ~np.isnan(codes)

    def codes_of(self, latent: np.ndarray, thresholds: np.ndarray, layout: Any) -> np.ndarray:
        """The responses `[..., N, q]` that latent values `[..., N, p]` give."""
        sizes = [len(each) - 1 if len(each) > 2 else 0 for each in self.columns.values()]
        cuts = cycle([inner if len(inner) else np.zeros(1) for inner in np.split(thresholds, np.cumsum(sizes)[:-1])])
        columns = [
            np.searchsorted(inner, values) for values, inner in zip(np.moveaxis(latent, -1, 0), cuts, strict=False)
        ]
        return np.stack(columns, axis=-1).astype(float)

    def has_latent(self, has_response: np.ndarray, layout: Any) -> np.ndarray:
        """`[N, p]`: the latent values that are defined, given the responses `[N, q]` that are."""
        return has_response

    def outcome_of(self, term: tuple[str | None, str]) -> tuple[str, str]:
        """The outcome column that a coefficient belongs to, and its name there."""
        return (term[0], term[1]) if term[0] in self.columns else (next(iter(self.columns)), coefficient_name(*term))

    # Storing it

    def record(self) -> dict[str, Any]:
        """Everything but the specification, as JSON can hold it."""
        return {
            "equations": [*map(asdict, self.equations)],
            "standard_deviations": self.deviations,
            "categories": {name: [*map(plain, each.values)] for name, each in self.columns.items()},
            "constant": [name for name, each in self.columns.items() if each.is_constant],
            "scales": {name: [*each.scale] for name, each in self.columns.items() if each.scale},
            "covariates": [each.record() for each in self.covariates],
            "occasions": self.occasions,
            "occasions_are_ordered": self.is_ordered,
            "dates": self.dates,
            "attributes": self.attributes,
            "reading": self.reading,
            "kept": [[key, names] for key, names in self.kept.items()],
            "aliases": {name: aliases.record() for name, aliases in self.aliases.items()},
            **({"covariance_levels": self.covariance_levels} if self.covariance_levels else {}),
            **({"random": self.random.record()} if self.random else {}),
        }

    @classmethod
    def from_record(cls, specification: Specification, record: dict[str, Any]) -> Self:
        """The coding that was stored. None of the formula's code is run."""
        equations = [
            Equation(
                **each
                | {"declarations": {name: Declaration(**item) for name, item in each.get("declarations", {}).items()}}
                | {"random": [RandomTerm(**item) for item in each.get("random", ())]}
            )
            for each in record["equations"]
        ]
        # Only a measured outcome has no categories, so the class of a kind from elsewhere is not needed yet.
        declarations = {name: item for each in equations for name, item in each.declarations.items()}
        parts = [terms for equation in equations for terms in equation.parts]
        scales = record.get("scales", {})
        constant = record.get("constant", [])
        return cls(
            specification=specification,
            equations=equations,
            columns={
                name: Categories(name, values, scale=scales.get(name, ()), is_constant=name in constant)
                if values
                else Measure(name, [], declaration=declarations[name])
                for name, values in record["categories"].items()
            },
            covariates=[Covariates.from_record(*each) for each in zip(parts, record["covariates"], strict=True)],
            occasions=record["occasions"],
            is_ordered=record["occasions_are_ordered"],
            dates=record["dates"],
            attributes=record["attributes"],
            reading=record["reading"],
            kept=dict(record["kept"]),
            deviations=record.get("standard_deviations", {}),
            aliases={name: Aliases.from_record(item) for name, item in record.get("aliases", {}).items()},
            covariance_levels=record.get("covariance_levels", []),
            random=EffectCoding.from_record(equations, record["random"]) if "random" in record else None,
        )


def _recoded(table: pd.DataFrame, outcomes: list[Categories]) -> pd.DataFrame:
    return table.assign(**{each.name: each.as_covariate(each.codes(table[each.name])) for each in outcomes})
