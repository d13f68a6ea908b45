"""What the user says about a table, and what the model expects of it."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, TypedDict

from pandas.api.types import is_list_like

from torchprobit.data.roles import Role
from torchprobit.data.values.words import BLANK, label
from torchprobit.errors import ProbitError, require_flag
from torchprobit.options import option

Levels = Sequence[Any] | Mapping[str, Sequence[Any]]
#: The present rules for reading a table and a formula. Fits that were stored under earlier rules keep those.
RULES = 3
Missing = str | float | Sequence[str | float] | Mapping[str, Any] | None


class Reading(TypedDict, total=False):
    """The options of `read_table`, as keywords of the functions that take a table."""

    encoding: str | None
    separator: str | None
    decimal: str | None
    sheet: str | None
    missing: Missing
    text: str | Sequence[str] | None
    guess: bool


@dataclass(frozen=True, kw_only=True)
class Options:
    """The options of `read_table`, checked."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    missing: Missing = None
    text: str | Sequence[str] | None = None
    guess: bool = True

    def __post_init__(self) -> None:
        require_flag("guess", self.guess)
        if self.decimal not in (None, ".", ","):
            raise ProbitError(f"decimal must be '.' or ',', not {self.decimal!r}.")

    @property
    def as_written(self) -> list[str]:
        return _texts(self.text)

    @property
    def mentioned(self) -> list[str]:
        """The columns that the options name."""
        return [*self.as_written, *map(label, self.missing if isinstance(self.missing, Mapping) else ())]

    def missing_codes(self, name: str, role: Role) -> list[str]:
        """The codes for missing in this column. An id of 99 is someone's id, unless its column was named with that
        code.
        """
        if isinstance(self.missing, Mapping):
            return _texts(self.missing.get(name))
        return [] if Role.ID in role else _texts(self.missing)

    def has_no_codes(self, name: str) -> bool:
        """Whether the user has said so of this column, by an empty list."""
        return isinstance(self.missing, Mapping) and name in self.missing and not _texts(self.missing[name])

    def record(self) -> dict[str, Any]:
        """The options that apply to another table of the same kind, as JSON can hold them."""
        codes = self.missing
        codes = (
            {name: _texts(given_codes) for name, given_codes in codes.items()}
            if isinstance(codes, Mapping)
            else _texts(codes)
        )
        given = {name: value for name, value in vars(self).items() if name in ("encoding", "separator", "decimal")}
        given |= {"missing": codes, "text": self.as_written}
        return {name: value for name, value in given.items() if value} | ({} if self.guess else {"guess": False})

    @classmethod
    def from_record(cls, record: Mapping[str, Any]) -> "Options":
        return cls(**{name: value for name, value in record.items() if name in Reading.__annotations__})

    def require_no_file(self) -> None:
        if given := [name for name in ("encoding", "separator", "sheet") if getattr(self, name) is not None]:
            raise ProbitError(f"{option('data.' + given[0])} is for a file, and this table is already in memory.")


@dataclass(frozen=True)
class Request:
    """What the model expects of a table.

    Attributes:
        names: the columns that the header should have. They help to find the table in a file.
        levels: those that the user declared, or that the fitted table had. None of them is read as missing.
        fitted: for a table to predict for, the options with which the fitted one was read.
        is_share: whether only some of the rows are read, which cannot show that an outcome has a single value.
        rules: the version of the rules for reading.
    """

    names: Collection[str] = ()
    levels: Levels = field(default_factory=dict)
    fitted: Options | None = None
    is_share: bool = False
    rules: int = RULES

    def levels_of(self, name: str, role: Role) -> list[str]:
        if isinstance(self.levels, Mapping):
            return [text or BLANK for text in _texts(self.levels.get(name))]
        return [text or BLANK for text in _texts(self.levels)] if role & (Role.OUTCOME | Role.OCCASION) else []

    def missing_codes(self, options: Options, name: str, role: Role) -> list[str]:
        """This table's codes for missing, and the fitted table's."""
        earlier = self.fitted.missing_codes(name, role) if self.fitted else []
        return list(dict.fromkeys([*options.missing_codes(name, role), *earlier]))

    def note_of_codes(self, name: str, count: int, codes: list[str]) -> list[str]:
        """A note of how many cells were read as missing. A prediction gets none, since it warns of rows that it cannot
        answer.
        """
        is_due = count and not self.fitted
        return [f"{name}: {count} cells with {' or '.join(codes)} are read as missing."] if is_due else []


def _texts(given: Any) -> list[str]:
    """From one value, or a collection of them."""
    if given is None:
        return []
    return [label(each).strip() for each in (given if is_list_like(given) else [given])]
