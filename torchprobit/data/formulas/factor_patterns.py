"""Which items each confirmatory factor has, written as `extra: E3 + E1 + E2; neuro: N*`."""

from collections.abc import Mapping, Sequence

from torchprobit.data.formulas.equations import selected
from torchprobit.data.formulas.spelling import split, tokens_of
from torchprobit.errors import ProbitError, unknown

#: As text, or by each factor's name its items, as text or a list.
FactorPattern = str | Mapping[str, str | Sequence[str]]


def parse_pattern(pattern: FactorPattern) -> dict[str, list[str]]:
    """The items of each factor, still as they were written."""
    pairs = [*pattern.items()] if isinstance(pattern, Mapping) else []
    for _, *tokens in split([";", *tokens_of(pattern)], ";")[1:] if isinstance(pattern, str) else ():
        if text := "".join(tokens).strip():
            name, colon, listing = text.partition(":")
            if not (colon and name.strip()):
                raise ProbitError(
                    f"factors must be a number, or have the form `name: a + b + c; other: d*`, not {text!r}."
                )
            pairs.append((name.strip(), listing))
    found: dict[str, list[str]] = {}
    for name, written in pairs:
        items = (
            ["".join(part[1:]).strip() for part in split(["+", *tokens_of(written)], "+", ",")[1:]]
            if isinstance(written, str)
            else [*map(str, written)]
        )
        if str(name) in found or not (items and all(items)):
            raise ProbitError(f"The factor {name} must be named once, with its items: `{name}: a + b + c`.")
        found[str(name)] = items
    if not found:
        raise ProbitError("factors names no factor.")
    return found


def items_among(written: Mapping[str, Sequence[str]], outcomes: Sequence[str]) -> dict[str, list[str]]:
    """The items with any patterns and ranges spelt out. An item that is repeated keeps its first place."""
    found = {}
    for name, items in written.items():
        if name in outcomes:
            raise ProbitError(f"The factor {name} has the name of an outcome. Give it another.")
        found[name] = [*dict.fromkeys(item for each in items for item in selected(each, outcomes))]
        if strays := [item for item in found[name] if item not in outcomes]:
            raise ProbitError(
                f"The items of {name} must be outcomes of the formula. {unknown('outcome', strays[0], outcomes)}"
            )
    return found
