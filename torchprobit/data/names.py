"""The names of columns in messages, and the likely cause when one is not found."""

from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from typing import Protocol

from torchprobit.data.values.words import NUMERIC, folded
from torchprobit.errors import ProbitError, unknown


class UnknownColumnError(ProbitError):
    """The table lacks a column that was asked for."""


class Named(Protocol):
    names: list[str]

    def row_labels(self) -> list[str]:
        """The first cells of the first column, and of any index."""


def require_name(name: str, columns: Collection[str]) -> str:
    if name not in columns:
        raise UnknownColumnError(str(unknown("column", name, columns)))
    return name


def listed(names: Sequence[str], most: int = 12) -> str:
    return (
        ", ".join(names) if len(names) <= most else f"{', '.join(names[: most - 1])}, ..., {names[-1]} ({len(names)})"
    )


def count_named(cells: Collection[str], expected: Collection[str]) -> int:
    """How many of the expected names are among the cells, in any letter case."""
    return len({*map(folded, set(cells))} & {folded(name) for name in expected if not NUMERIC.fullmatch(name)})


@contextmanager
def explaining(table: Named, expected: Collection[str]) -> Iterator[None]:
    """Adds the cause to an unknown column's error, if the table is transposed or has no header."""
    try:
        yield
    except UnknownColumnError as error:
        names, labels = table.names, table.row_labels()
        found = count_named(names, expected)
        if found < 2 and count_named([*names, *labels], expected) > found:
            raise ProbitError(
                f"{error} The names stand down the first column, so the table seems to be transposed. Turn it, so "
                "that each variable is a column."
            ) from None
        if not found and (names[0] in labels or 2 * sum(bool(NUMERIC.fullmatch(name)) for name in names) >= len(names)):
            raise ProbitError(
                f"{error} Those look like values, so the table seems to have no header. Add a first row with the "
                "columns' names."
            ) from None
        raise
