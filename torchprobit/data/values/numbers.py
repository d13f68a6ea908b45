"""Numbers as people write them: with decimal commas, grouped thousands, and currency or percent signs."""

from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from torchprobit.data.guesses import Doubt
from torchprobit.errors import ProbitError
from torchprobit.options import option

#: This many cells are tried before a whole column is. It affects only speed.
SAMPLE = 2000
UNITS = r"(?:[A-Z]{0,2}\$|[€£¥₹%]|EUR|USD|CHF|GBP|kr|zł)"
GRAMMARS = {
    point: rf"^[+-]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{group} ']\d{{3}})+|[1-9]\d?(?:[{group}]\d\d)+[{group}]\d{{3}})"
    rf"(?:[{point}]\d*)?|[{point}]\d+)(?:[eE][+-]?\d+)?$"
    for point, group in (".,", ",.")
}
#: A whole number, or one whose only mark could be either.
EITHER_WAY = r"^[+-]?(?:\d+|[1-9]\d{0,2}[.,]\d{3})$"


class Numbers(NamedTuple):
    """A column's `values` `[N]`, `notes` on what was guessed, and whether they had a percent sign."""

    values: np.ndarray
    notes: list[str]
    is_percent: bool = False


@dataclass(frozen=True)
class Notation:
    """What is known of a table's decimal mark apart from the column in hand.

    Attributes:
        given: by the user.
        shown: returns the marks that the table's other columns show beyond doubt.
        separator: of the cells, in a text file.
        fitted: in a table to predict for, the mark that the fitted one had.
        guess: if false, a number has only digits, a sign, an exponent, and the given mark or else a point.
        has_points: whether some of the cells are a workbook's true numbers, written out with a decimal point.
    """

    given: str | None = None
    shown: Callable[[], set[str]] = set
    separator: str | None = None
    fitted: str | None = None
    guess: bool = True
    has_points: bool = False

    def settle(self, name: str, cells: pa.Array, example: str) -> str:
        """The decimal mark of a column that can be read both ways, as `example` can."""
        if self.given:
            return self.given
        shown, mark = self.shown(), "," if "," in example else "."
        # Whoever groups thousands does so in every number, and whoever pads 1.25 to 1.250 pads 950 too.
        is_ungrouped = _any_match(cells, r"^[+-]?\d{4,}$")
        looks_grouped = _any_match(cells, r"^\d{3}$") or (_any_match(cells, r"^\d\d$") and _any_match(cells, r"\D..0$"))
        if len(shown) == 1 and (shown != {mark} or is_ungrouped or not looks_grouped):
            return min(shown)
        # Commas between the cells speak against a decimal comma.
        if self.fitted and not (shown or is_ungrouped) and self.fitted != self.separator:
            return self.fitted
        if not shown and (is_ungrouped or (mark == "." and self.separator != ";" and not looks_grouped)):
            return mark
        raise ProbitError(
            f"In the column {name!r}, {example} could have a decimal or a thousands mark. Say which is the decimal "
            f"mark, with {option('data.decimal', ',')} or with {option('data.decimal', '.')}"
        )


def read_numbers(cells: pa.Array, name: str, notation: Notation) -> Numbers | None:
    """The numbers in trimmed text with nulls; None if some cell is not a number."""
    if notation.has_points:
        return _beside_true_numbers(cells, name, replace(notation, has_points=False))
    if not notation.guess:
        return _literal(cells, notation.given or notation.fitted)
    sample = cells[:SAMPLE].drop_null()
    if (numbers := _plain(cells, sample)) is not None and (
        numbers.dtype.kind == "i" or not (_all_match(sample, EITHER_WAY) and _all_match(cells, EITHER_WAY))
    ):
        return Numbers(numbers, [])
    if not look_numeric(sample) or (bare := _undressed(cells)) is None:
        return None
    by_point, by_comma = (pc.match_substring_regex(bare, grammar) for grammar in GRAMMARS.values())
    if not _all(pc.or_(by_point, by_comma)):
        return None
    certain = {mark for mark, other in ((".", by_comma), (",", by_point)) if not _all(other)}
    doubtful = bare.filter(pc.and_(pc.and_(by_point, by_comma), pc.match_substring_regex(bare, "[.,]")))
    mark = min(certain, default=".")
    if not notation.given and len(certain) != 1 and _any_match(cells, "^-?[$£]"):
        mark = "."
    elif len(certain) != 1 and len(doubtful):
        mark = notation.settle(name, bare, doubtful[0].as_py())
    uses_comma = by_comma if mark == "," else pc.invert(by_point)
    with_point = pc.replace_substring(pc.replace_substring(bare, ".", ""), ",", ".")
    written = pc.if_else(uses_comma, with_point, pc.replace_substring(bare, ",", ""))
    written = pc.replace_substring(pc.replace_substring(written, " ", ""), "'", "")
    if (numbers := _plain(written, written[:SAMPLE])) is None:
        return None
    changed = pc.not_equal(pc.replace_substring(cells, "\N{MINUS SIGN}", "-"), written)
    if (row := pc.index(changed, True).as_py()) < 0:
        if certain or not len(doubtful) or notation.separator in (",", None) or notation.given:
            return Numbers(numbers, [])
        row = pc.index(bare, doubtful[0]).as_py()
    note = f"{name}: numbers such as {cells[row]} are read as {numbers[row]:.12g}."
    return Numbers(numbers, [note], _any_match(cells, "%"))


def _beside_true_numbers(cells: pa.Array, name: str, notation: Notation) -> Numbers | None:
    """A workbook's true numbers say nothing of the decimal mark in its cells of text."""
    is_true = pc.match_substring_regex(cells, r"^-?\d+(?:\.\d+)?(?:e[+-]\d+)?$")
    if (found := read_numbers(pc.if_else(is_true, None, cells), name, notation)) is None or found.is_percent:
        return None
    true = pc.if_else(is_true, cells, None).cast(pa.float64()).to_numpy(zero_copy_only=False)
    return found._replace(values=np.where(np.isnan(true), found.values, true))


def _literal(cells: pa.Array, mark: str | None) -> Numbers | None:
    if _any_match(cells, "[^-+0-9eE,]" if mark == "," else "[^-+0-9eE.]"):
        return None
    cells = pc.replace_substring(cells, ",", ".")
    numbers = _plain(cells, cells[:SAMPLE].drop_null())
    return None if numbers is None else Numbers(numbers, [])


def doubts_of_padding(name: str, texts: Collection[str]) -> list[str]:
    """Whole numbers that differ only in leading zeros may be two levels of a factor."""
    known = set(texts)
    padded = [text for text in texts if text[0] == "0" and text.lstrip("0") in known]
    return [
        Doubt(f"{name}: {text} and {text.lstrip('0')} are read as one number. If they are two levels, write C({name}).")
        for text in padded[:1]
    ]


def look_numeric(cells: pa.Array) -> bool:
    bare = _undressed(cells)
    return bare is not None and (_all_match(bare, "|".join(GRAMMARS.values())) or _plain(cells, cells) is not None)


def decimal_marks(cells: pa.Array) -> set[str]:
    """The one mark with which all of these are numbers, if there is just one."""
    bare = _undressed(cells)
    marks = {mark for mark, grammar in GRAMMARS.items() if bare is not None and _all_match(bare, grammar)}
    return marks if len(marks) == 1 else set()


def _plain(cells: pa.Array, sample: pa.Array) -> np.ndarray | None:
    """Numbers written as Python writes them, or None. Whole numbers stay integers unless some are missing."""
    is_whole = not cells.null_count and _all_match(sample, r"^-?\d+$")
    for kind in [pa.int64(), pa.float64()] if is_whole else [pa.float64()]:
        with suppress(pa.ArrowInvalid):
            sample.cast(kind)
            return cells.cast(kind).to_numpy(zero_copy_only=False)
    return None


def _undressed(cells: pa.Array) -> pa.Array | None:
    """Without a unit, and with any minus sign in front. None if the units differ."""
    if _all_match(cells, r"^-?[\d.,]*$"):
        return cells
    cells = pc.replace_substring_regex(pc.utf8_normalize(cells, "NFKC"), "^[\N{MINUS SIGN}\N{EN DASH}]", "-")
    cells = pc.replace_substring(cells, "\N{RIGHT SINGLE QUOTATION MARK}", "'")
    units = pc.struct_field(pc.extract_regex(cells, f"(?P<unit>{UNITS})"), 0).drop_null().unique().to_pylist()
    if len(units) > 1 or (units == ["%"] and not _all_match(cells, r"%|^0$")):
        return None
    cells = pc.replace_substring_regex(cells, rf"^'|^([-+(]?){UNITS} ?| ?{UNITS}(\)?)$", r"\1\2")
    negative = r"^\((.*)\)$|^(.*\d)-$"  # As accountants write it; but if every cell is so, they are codes.
    return cells if _all_match(cells, negative) else pc.replace_substring_regex(cells, negative, r"-\1\2")


def _all(marks: pa.Array) -> bool:
    return pc.all(marks, min_count=0).as_py()


def _all_match(cells: pa.Array, pattern: str) -> bool:
    return _all(pc.match_substring_regex(cells, pattern))


def _any_match(cells: pa.Array, pattern: str) -> bool:
    return pc.any(pc.match_substring_regex(cells, pattern), min_count=0).as_py()
