"""The model matrix of some terms, with all that it learnt from the fitted table."""

import ast
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.parser.types import Factor

from torchprobit.data.formulas.evaluation import model_matrix
from torchprobit.data.formulas.expressions import expressions_in, first_unvetted, variables
from torchprobit.data.records import decode_column, decode_state, encode_column, encode_state
from torchprobit.data.values.words import folded, label
from torchprobit.errors import ProbitError, unknown

#: At most this many extreme rows are evaluated alone, to find terms that depend on other rows. It bounds the time.
PROBED_ROWS = 50


@dataclass(frozen=True)
class Covariates:
    """Makes the model matrix of some terms for any table.

    A covariate matters only in the rows that are `needed` `[N]`, because they have a response to this equation.

    Attributes:
        spec: the terms, with their centres, knots and contrasts; `names` are those of the k columns that they make.
        inputs: the table's columns that they read, and `fractional`, those of them that are taken as floats.
        factors: the levels of each column that is read as a factor.
        unfitted: for such a column, the labels that only the other rows had.
        is_partial: whether some term was undefined in the other rows.
    """

    spec: ModelSpec
    names: list[str]
    inputs: list[str]
    fractional: list[str]
    factors: dict[str, pd.Series]
    unfitted: dict[str, list[str]]
    is_partial: bool = False

    @classmethod
    def learn(
        cls, terms: SimpleFormula, table: pd.DataFrame, needed: np.ndarray, fractional: list[str]
    ) -> "Covariates":
        inputs = sorted(variables(terms, table.columns))
        in_c = {each.name_of(call.args[0]) for each in expressions_in(terms) for call in each.calls("C") if call.args}
        factors = {
            name: _levels(table[name][needed])
            for name in inputs
            if name in in_c or table[name].dtype.kind not in "iufb"
        }
        unfitted = {
            name: sorted(set(map(label, table[name][~needed].dropna().unique())) - set(map(label, levels)))
            for name, levels in factors.items()
        }
        learnt = cls(ModelSpec(terms), [], inputs, [name for name in inputs if name in fractional], factors, unfitted)
        # Centres and knots are those of every row that can be predicted.
        matrix, spec = model_matrix(terms, learnt.used(table)[1])
        if is_partial := not np.isfinite(matrix.to_numpy()).all():
            spec = model_matrix(terms, learnt.used(table[needed])[1])[1]
        return replace(learnt, spec=spec, names=list(spec.column_names), is_partial=is_partial)

    def __call__(self, frame: pd.DataFrame, needed: np.ndarray | None = None) -> pd.DataFrame:
        """The model matrix `[N, k]`, with NaN in the rows that lack what it needs."""
        complete, used = self.used(frame)
        if not complete.any():
            return pd.DataFrame(np.nan, range(len(frame)), self.names)
        if list((matrix := model_matrix(self.spec, used)[0]).columns) != self.names:
            raise ProbitError("The formula no longer gives the terms that were fitted.")
        if (undefined := ~np.isfinite(matrix.to_numpy())).any():
            faults = undefined[needed[complete]] if needed is not None else undefined & (not self.is_partial)
            for term, count in zip(matrix.columns, faults.sum(0), strict=True):
                if count:
                    raise ProbitError(f"The term {term!r} is infinite or undefined in {count} of the rows.")
            matrix.loc[undefined.any(1)] = np.nan
        return matrix if complete.all() else matrix.set_axis(np.flatnonzero(complete)).reindex(range(len(frame)))

    def used(self, frame: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
        """Which rows `[N]` have a known value in each column, and those rows as the fitted table had them."""
        complete = frame[self.inputs].notna().all(axis=1).to_numpy()
        for name, labels in self.unfitted.items():
            if labels:
                complete = complete & ~frame[name].map(label).isin(labels).to_numpy()
        rows = frame if complete.all() else frame[complete]
        return complete, pd.DataFrame({name: self._conformed(rows[name]) for name in self.inputs}, rows.index)

    def _conformed(self, column: pd.Series) -> pd.Series:
        name = str(column.name)
        if name in self.factors:
            positions, values = pd.factorize(column)
            places = np.array(_places(name, values, self.factors[name]), dtype=int)
            return self.factors[name].take(places[positions]).set_axis(column.index)
        numbers = pd.to_numeric(column, errors="coerce")
        if numbers.isna().any():
            raise ProbitError(f"The column {name!r} must hold numbers, not {column[numbers.isna()].iloc[0]!r}.")
        return numbers.astype(float) if name in self.fractional else _widened(numbers)

    def dependent_terms(self, frame: pd.DataFrame) -> list[str]:
        """Terms that change when a row of the fitted `frame` stands alone, or the error that it then gives."""
        if not first_unvetted([self.spec.formula]) and "lag(" not in str(self.spec.formula):
            return []
        whole = self(frame)
        frame = frame[whole.notna().all(axis=1).to_numpy()]
        whole = whole.dropna()
        for row in np.unique([whole.to_numpy().argmax(0), whole.to_numpy().argmin(0)])[:PROBED_ROWS]:
            try:
                changed = whole.columns[~np.isclose(self(frame.iloc[[row]]).iloc[0], whole.iloc[row], atol=0)]
            except ProbitError as error:
                return [str(error)]
            if len(changed):
                return list(changed)
        return []

    def record(self) -> dict[str, Any]:
        """Everything but the terms, as JSON can hold it."""
        encoded = {text: state["categories"] for text, (_, state) in self.spec.encoder_state.items() if state}
        return {
            "columns": self.names,
            "inputs": self.inputs,
            "as_floats": self.fractional,
            "levels": {name: encode_column(levels) for name, levels in self.factors.items()},
            "unfitted_levels": self.unfitted,
            "is_partial": self.is_partial,
            "transforms": encode_state(self.spec.transform_state),
            "categories": {text: encode_column(pd.Series(levels)) for text, levels in encoded.items()},
        }

    @classmethod
    def from_record(cls, terms: SimpleFormula, record: dict[str, Any]) -> "Covariates":
        encoders = {
            text: (Factor.Kind.CATEGORICAL, {"categories": list(decode_column(levels))})
            for text, levels in record["categories"].items()
        }
        state = decode_state(record["transforms"])
        return cls(
            ModelSpec(terms, na_action="ignore", transform_state=state, encoder_state=encoders),
            record["columns"],
            record["inputs"],
            record["as_floats"],
            {name: decode_column(levels) for name, levels in record["levels"].items()},
            record["unfitted_levels"],
            record["is_partial"],
        )


def fractional_inputs(terms: SimpleFormula, table: pd.DataFrame) -> list[str]:
    """The columns used in arithmetic, which must be floats: integers could overflow, and flags would add as `or`."""
    arithmetic, logic = set[str](), set[str]()
    for each in expressions_in(terms):
        exact = each.operands(ast.BitAnd, ast.BitOr, ast.BitXor, ast.Invert, ast.LShift, ast.RShift)
        logic |= exact | (set(each.variables(table.columns)) if each.calls("C") else set())
        arithmetic |= each.operands(ast.Add, ast.Sub, ast.Mult, ast.Pow, ast.USub)
        if not all(table[name].dropna().isin([0, 1]).all() for name in each.operands(ast.BitXor) & set(table)):
            raise ProbitError(f"In {each.text}, ^ between two columns could be a power or an exclusive or. Write **.")
    return [name for name in sorted(arithmetic - logic) if name in table and table[name].dtype.kind in "iub"]


def _levels(column: pd.Series) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.cat.remove_unused_categories()
    else:
        column = _widened(column) if pd.api.types.is_numeric_dtype(column) else column.astype(str).astype(object)
    return column.drop_duplicates().sort_values().reset_index(drop=True)


def _places(name: str, values: pd.Index, levels: pd.Series) -> list[int]:
    """The place of each value among the levels, as it is written or else respelt."""
    exact = {label(level): place for place, level in enumerate(levels)}
    loose = {_respelt(text): place for text, place in reversed(exact.items())}
    for text in map(label, values):
        if _respelt(text) not in loose:
            raise ProbitError(f"The fitted table never had this value. {unknown(f'level of {name}', text, exact)}")
    return [exact.get(text, loose[_respelt(text)]) for text in map(label, values)]


def _respelt(text: str) -> str:
    """The same in any letter case, for a date with and without its midnight, and for True and 1."""
    return {"true": "1", "false": "0"}.get(folded(text), folded(text).removesuffix(" 00:00:00"))


def _widened(numbers: pd.Series) -> pd.Series:
    """Narrow integers would overflow in a term such as `age ** 2`."""
    kind = numbers.dtype.kind if isinstance(numbers.dtype, np.dtype) else "f"
    return numbers if kind == "b" else numbers.astype("int64" if kind in "iu" else "float64")
