"""Formulas, and the covariates that they make from a table."""

import re
import warnings
from dataclasses import dataclass
from graphlib import CycleError, TopologicalSorter

import numpy as np
import pandas as pd
from formulaic import Formula, ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError

from torchprobit.data.expressions import first_unvetted, variables
from torchprobit.data.outcomes import label
from torchprobit.errors import ProbitError, unknown

#: A number with separators, brackets, a currency or a percent sign.
DRESSED_NUMBER = r"[\s(+\-$€£]*\d[\d.,'\s]*[)%\-$€£\s]*"
#: Rows that are evaluated alone, to find terms that depend on the others.
PROBED_ROWS = 50


@dataclass(frozen=True)
class Equation:
    """`outcomes ~ terms`, or for a choice `outcome ~ terms | chooser_terms`."""

    outcomes: list[str]
    terms: SimpleFormula
    chooser_terms: SimpleFormula | None = None

    @property
    def parts(self) -> list[SimpleFormula]:
        return [self.terms] if self.chooser_terms is None else [self.terms, self.chooser_terms]

    def columns(self, frame: pd.DataFrame) -> list[str]:
        """The columns that the terms read."""
        return list(dict.fromkeys(name for terms in self.parts for name in _columns(terms, frame)))


def _columns(terms: SimpleFormula, frame: pd.DataFrame) -> list[str]:
    return [require_column(frame, name) for name in sorted(variables(terms, frame.columns))]


def parse(formula: str, is_choice: bool = False) -> list[Equation]:
    """The equations of a formula, which semicolons separate."""
    equations = [_equation(text, is_choice) for text in str(formula).split(";") if text.strip()]
    outcomes = [outcome for equation in equations for outcome in equation.outcomes]
    if not outcomes:
        raise ProbitError("The formula is empty. Write it as `y1 + y2 ~ x`.")
    if repeated := [outcome for outcome in outcomes if outcomes.count(outcome) > 1]:
        raise ProbitError(f"The outcome {repeated[0]!r} has more than one equation.")
    return equations


def require_acyclic(equations: list[Equation]) -> None:
    """Refuse outcomes that are covariates of each other, whose probabilities would not add up to 1."""
    outcomes = {outcome for equation in equations for outcome in equation.outcomes}
    causes = {
        outcome: sorted(outcomes & {name for terms in equation.parts for name in variables(terms, outcomes)})
        for equation in equations
        for outcome in equation.outcomes
    }
    try:
        TopologicalSorter(causes).prepare()
    except CycleError as error:
        raise ProbitError(
            f"The equations form a cycle, {' -> '.join(error.args[1])}: outcomes that are covariates of each other "
            "have no likelihood. Take one of them off the right side."
        ) from None


def _equation(text: str, is_choice: bool) -> Equation:
    try:
        parsed = Formula(text)
    except (FormulaicError, SyntaxError) as error:
        raise ProbitError(f"Cannot read the formula {text.strip()!r}: {str(error).splitlines()[0]}") from error
    left, right = getattr(parsed, "lhs", None), getattr(parsed, "rhs", None)
    chooser = None
    if isinstance(right, tuple):
        if not is_choice or len(right) > 2:
            raise ProbitError(
                f"The formula {text.strip()!r} may have one bar with response=multinomial, and else none."
            )
        right, chooser = right
    elif is_choice and isinstance(right, SimpleFormula):
        chooser = SimpleFormula([term for term in right if term == "1"])
    if not (isinstance(left, SimpleFormula) and isinstance(right, SimpleFormula) and len(left) and (right or chooser)):
        raise ProbitError(f"The formula {text.strip()!r} must have the form `y1 + y2 ~ x`.")
    outcomes = [":".join(factor.expr for factor in term.factors) for term in left]
    if both := set(outcomes) & {name for terms in (right, chooser) if terms for name in variables(terms, outcomes)}:
        raise ProbitError(f"{both.pop()!r} is on both sides of {text.strip()!r}.")
    return Equation(outcomes, right, chooser)


def require_column(frame: pd.DataFrame, name: str) -> str:
    if name not in frame.columns:
        raise unknown("column", name, map(str, frame.columns))
    if (frame.columns == name).sum() > 1:
        raise ProbitError(f"The table has more than one column named {name!r}.")
    return name


class Covariates:
    """Makes model matrices, with the factor levels, centres and knots of the first table.

    A covariate matters only in the rows that are `needed` `[N]`, because they have a response to this equation.

    Attributes:
        factors: the levels of each column that is read as a factor, by their labels.
        unfitted: for such a column, the labels that only the other rows had.
        is_partial: whether some term was undefined in the other rows.
    """

    def __init__(self, terms: SimpleFormula, frame: pd.DataFrame, needed: np.ndarray) -> None:
        written, names = str(terms).replace("`", ""), _columns(terms, frame)
        used = pd.DataFrame({name: _covariate(frame[name][needed], written) for name in names}, frame.index[needed])
        self.dtypes = {str(name): dtype for name, dtype in used.dtypes.items()}
        self.factors = {
            str(name): {label(level): level for level in pd.factorize(column, sort=True)[1].tolist()}
            for name, column in used.items()
            if column.dtype.kind not in "iufb" or re.search(rf"\bC\({re.escape(str(name))}[,)]", written)
        }
        self.unfitted = {
            name: set(map(label, frame[name][~needed].dropna().unique())) - set(levels)
            for name, levels in self.factors.items()
        }
        # Centres and knots are those of every row that can be predicted.
        matrix, self.spec = _evaluate(terms, self._used(frame)[1])
        self.is_partial = not np.isfinite(matrix.to_numpy()).all()
        if self.is_partial:
            self.spec = _evaluate(terms, used)[1]

    def __call__(self, frame: pd.DataFrame, needed: np.ndarray | None = None) -> pd.DataFrame:
        """The model matrix `[N, k]`, with NaN in the rows that lack what it needs."""
        complete, used = self._used(frame)
        if not complete.any():
            return pd.DataFrame(np.nan, range(len(frame)), list(self.spec.column_names))
        matrix = _evaluate(self.spec, used)[0]
        if (undefined := ~np.isfinite(matrix.to_numpy())).any():
            faults = undefined[needed[complete]] if needed is not None else undefined & (not self.is_partial)
            for term, count in zip(matrix.columns, faults.sum(0), strict=True):
                if count:
                    raise ProbitError(f"The term {term!r} is infinite or undefined in {count} of the rows.")
            matrix.loc[undefined.any(1)] = np.nan
        return matrix if complete.all() else matrix.set_axis(np.flatnonzero(complete)).reindex(range(len(frame)))

    def _used(self, frame: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
        """Which rows `[N]` have a known value in each column, and those rows as the fitted table had them."""
        complete = frame[list(self.dtypes)].notna().all(axis=1).to_numpy()
        for name, labels in self.unfitted.items():
            if labels:
                complete = complete & ~frame[name].map(label).isin(labels).to_numpy()
        rows = frame if complete.all() else frame[complete]
        return complete, pd.DataFrame({name: self._conformed(rows[name]) for name in self.dtypes}, rows.index)

    def _conformed(self, column: pd.Series) -> pd.Series:
        name = str(column.name)
        if name in self.factors:
            positions, values = pd.factorize(column)
            known = pd.array([self._level(name, value) for value in values], dtype=self.dtypes[name])
            return pd.Series(known.take(positions), column.index, self.dtypes[name])
        numbers = pd.to_numeric(column, errors="coerce")
        if numbers.isna().any():
            raise ProbitError(f"The column {name!r} must hold numbers, not {column[numbers.isna()].iloc[0]!r}.")
        return _widened(numbers)

    def _level(self, name: str, value: object) -> object:
        levels = self.factors[name]
        if label(value) in levels:
            return levels[label(value)]
        if alike := [level for text, level in levels.items() if _respelt(text) == _respelt(label(value))]:
            return alike[0]
        raise ProbitError(f"The fitted table never had this value. {unknown(f'level of {name}', label(value), levels)}")

    def dependent_terms(self, frame: pd.DataFrame) -> list[str]:
        """Terms that change when a row of the fitted `frame` stands alone, or the error that it then gives."""
        if not first_unvetted([self.spec.formula]) and "lag(" not in str(self.spec.formula):
            return []
        whole = self(frame)
        frame, whole = frame[whole.notna().all(axis=1).to_numpy()], whole.dropna()
        for row in np.unique([whole.to_numpy().argmax(0), whole.to_numpy().argmin(0)])[:PROBED_ROWS]:
            try:
                changed = whole.columns[~np.isclose(self(frame.iloc[[row]]).iloc[0], whole.iloc[row], atol=0)]
            except ProbitError as error:
                return [str(error)]
            if len(changed):
                return list(changed)
        return []


def _respelt(text: str) -> str:
    """The same for a date with and without its midnight, and for True and 1."""
    return {"True": "1", "False": "0"}.get(text, text.removesuffix(" 00:00:00"))


def _widened(numbers: pd.Series) -> pd.Series:
    """Narrow integers would overflow in a term such as `age ** 2`."""
    kind = numbers.dtype.kind if isinstance(numbers.dtype, np.dtype) else "f"
    return numbers if kind == "b" else numbers.astype("int64" if kind in "iu" else "float64")


def _evaluate(terms: SimpleFormula | ModelSpec, used: pd.DataFrame) -> tuple[pd.DataFrame, ModelSpec]:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.simplefilter("error", DataMismatchWarning)
            options = {} if isinstance(terms, ModelSpec) else {"na_action": "ignore"}
            matrix = terms.get_model_matrix(
                used.reset_index(drop=True), context={"offset": lambda values: values}, **options
            )
    except (FormulaicError, DataMismatchWarning) as error:
        raise ProbitError(f"Cannot evaluate the formula: {str(error).splitlines()[0]}") from error
    return pd.DataFrame(matrix, dtype=float), matrix.model_spec


def _covariate(column: pd.Series, terms: str) -> pd.Series:
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if pd.api.types.is_numeric_dtype(column):
        return _widened(column)
    column = column.astype(str).astype(object)
    values = pd.Series(column.unique())
    strays = values[pd.to_numeric(values, errors="coerce").isna()]
    words = strays[~strays.str.fullmatch(DRESSED_NUMBER)]
    if f"C({column.name}" in terms or column.isin(words).mean() > 0.5:
        return column
    example = pd.concat([words, strays, values]).iloc[0]
    raise ProbitError(
        f"The column {column.name!r} looks numeric but holds text, such as {example!r}. "
        f"Correct it, or write C({column.name}) if it is a factor."
    )
