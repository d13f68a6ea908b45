"""Running a formula's terms on a table, and what can be told beforehand of their size."""

import ast
import math
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec, SimpleFormula
from formulaic.errors import DataMismatchWarning
from formulaic.transforms import TRANSFORMS
from formulaic.utils.layered_mapping import LayeredMapping
from formulaic.utils.stateful_transforms import stateful_eval

from torchprobit.data.caught_warnings import caught_warnings
from torchprobit.data.formulas.expressions import CONTEXT, Expression, bare_names, expressions_in
from torchprobit.data.values import dates
from torchprobit.data.values.words import folded
from torchprobit.errors import ProbitError
from torchprobit.memory import require_memory
from torchprobit.options import option

#: The most columns in a model matrix. Its information then takes 200 MB.
MOST_COLUMNS = 5000
#: The largest degree or number of columns that one transform may be asked for, and the largest power.
LARGEST_ARGUMENT = 200
#: The transforms whose arguments set their number of columns.
SIZED = {
    "poly": ("degree",),
    "bs": ("df", "degree"),
    "cr": ("df",),
    "cs": ("df",),
    "cc": ("df",),
    "hashed": ("levels",),
}
#: A factor with more levels than this, and more than this share of the rows, is taken for an id and refused. Most of
#: its levels have one row.
ID_LEVELS, ID_SHARE = 30, 0.6


@contextmanager
def _evaluating(what: str) -> Iterator[None]:
    try:
        with np.errstate(all="ignore"), caught_warnings("error", DataMismatchWarning):
            yield
    except Exception as error:  # A term is Python, and may raise anything.
        raise ProbitError(f"Cannot evaluate {what}: {(str(error) or type(error).__name__).splitlines()[0]}") from error


def model_matrix(terms: SimpleFormula | ModelSpec, table: pd.DataFrame) -> tuple[pd.DataFrame, ModelSpec]:
    with _evaluating("the formula"):
        options = {} if isinstance(terms, ModelSpec) else {"na_action": "ignore"}
        matrix = terms.get_model_matrix(table.reset_index(drop=True), context=CONTEXT, **options)
        return pd.DataFrame(matrix, dtype=float), matrix.model_spec


def value_of(expression: Expression, table: pd.DataFrame, learnt: dict[str, Any] | None = None) -> Any:
    """The expression's value, before any coding as a factor. Its centres and knots are left in `learnt`."""
    _require_modest(expression)
    _require_comparable(expression, table)
    with _evaluating(expression.text):
        columns = {name: table[name].reset_index(drop=True) for name in expression.variables(table.columns)}
        return stateful_eval(
            expression.text,
            LayeredMapping(LayeredMapping(columns, name="data"), CONTEXT, TRANSFORMS),
            None,
            {} if learnt is None else learnt,
            None,
        )


def require_small(terms: SimpleFormula, table: pd.DataFrame, n_rows: float) -> None:
    """Refuse, by name, the term that would make the model matrix too large. `n_rows` counts the rows' weights."""
    values = {name: table[name] for name in bare_names(terms)}
    values |= {each.text: value_of(each, table) for each in expressions_in(terms)}
    widths = {text: _width(text, value, n_rows) for text, value in values.items()}
    sizes = {str(term): math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in terms}
    total = sum(sizes.values())
    largest = max(sizes, key=sizes.__getitem__, default="")
    if total > MOST_COLUMNS:
        raise ProbitError(
            f"The formula makes about {total:,} columns, {sizes[largest]:,} of them for the term {largest}. The limit "
            f"is {MOST_COLUMNS:,}."
        )
    require_memory(
        48 * total * len(table), f"{len(table):,} rows of {total:,} columns, the most of them for {largest},"
    )


def _width(text: str, value: Any, n_rows: float) -> int:
    kind = getattr(getattr(getattr(value, "__formulaic_metadata__", None), "kind", None), "value", None)
    value = getattr(value, "__wrapped__", value)
    if isinstance(value, dict):
        return len(value)
    if np.ndim(value) != 1:
        return np.shape(value)[1] if np.ndim(value) == 2 else 1
    if kind != "categorical" and pd.Series(value).dtype.kind in "iufb":
        return 1
    if (levels := pd.Series(value).nunique()) > max(ID_LEVELS, ID_SHARE * n_rows):
        raise ProbitError(
            f"The term {text} is a factor with {levels:,} levels in {len(value):,} rows, as an id is. Take it out "
            f"of the formula; for rows that belong together there are {option('data.cluster')} and {option('data.id')}."
        )
    return max(1, levels - 1)


def _require_comparable(expression: Expression, table: pd.DataFrame) -> None:
    """Refuse a comparison with a constant that would come out wrong because of how the column's values are written."""
    for node in (node for node in expression.nodes if isinstance(node, ast.Compare)):
        for one, other in permutations([node.left, *node.comparators], 2):
            if (name := expression.name_of(one)) in table and isinstance(other, ast.Constant):
                column, constant = table[name].dropna(), other.value
                values = [] if column.dtype.kind in "iufb" else [*column.unique()]
                words = [value for value in values if isinstance(value, str)]
                if isinstance(constant, str):
                    respelt = constant not in words and folded(constant) in map(folded, words)
                    unlike_dates = not isinstance(node.ops[0], ast.Eq | ast.NotEq) and any(
                        dates.readings([text]) and not dates.ISO.match(text) for text in [constant, *words[:1]]
                    )
                    is_wrong = respelt or unlike_dates or column.dtype.kind in "iufb"
                else:
                    is_wrong = bool(words) and len(words) == len(values) and constant is not None
                if is_wrong:
                    raise ProbitError(
                        f"In {expression.text}, {constant!r} is compared with {name}, whose values are written as "
                        f"{', '.join(map(repr, column.drop_duplicates().head(4).tolist()))}. Write it as they are, "
                        "and dates on both sides as 2024-01-31."
                    )


def _require_modest(expression: Expression) -> None:
    """Refuse an absurd size or power, which would exhaust the machine before its result could be checked."""
    sizes = [
        node.right
        for node in expression.nodes
        if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Pow | ast.LShift)
    ]
    for function, keywords in SIZED.items():
        for call in expression.calls(function):
            sizes += call.args[1:2] + [each.value for each in call.keywords if each.arg in keywords]
    for size in sizes:
        inner = list(ast.walk(size))
        numbers = [node.value for node in inner if isinstance(node, ast.Constant) and isinstance(node.value, int)]
        is_constant = not any(isinstance(node, ast.Name) for node in inner)
        if is_constant and (math.prod(numbers) > LARGEST_ARGUMENT or any(isinstance(node, ast.Pow) for node in inner)):
            raise ProbitError(
                f"In the term {expression.text}, {expression.written(size)} is over the limit of {LARGEST_ARGUMENT}."
            )
