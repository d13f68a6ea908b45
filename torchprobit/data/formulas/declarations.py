"""An outcome's kind as a formula declares it: a keyword, and the text of any arguments after the first."""

import ast
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from inspect import signature

from torchprobit.data.formulas.expressions import Expression
from torchprobit.data.formulas.spelling import respelt, split, tokens_of
from torchprobit.data.outcomes import Outcome, kinds
from torchprobit.errors import ProbitError

CALL = re.compile(r"(\w+)\s*\((.*)\)", re.DOTALL)
#: What a limit may be beside numbers and columns.
WORDS = {"inf": "1e999", "-inf": "-1e999", "none": "1e999 * 0", "null": "1e999 * 0"}


@dataclass(frozen=True)
class Declaration:
    """A kind's `keyword`, and in `arguments` an expression for each parameter of its constructor that was given."""

    keyword: str
    arguments: dict[str, str] = field(default_factory=dict)

    @property
    def kind(self) -> type[Outcome]:
        if self.keyword not in (known := kinds()):
            raise ProbitError(f"This needs the kind of outcome {self.keyword}(). Import the module that defines it.")
        return known[self.keyword]

    def variables(self, columns: Collection[str]) -> list[str]:
        """The names that the arguments read."""
        return [name for text in self.arguments.values() for name in Expression(text).variables(columns)]


def is_declaration(text: str) -> bool:
    found = CALL.fullmatch(text)
    return bool(found and found[1] in kinds())


def declared(text: str, columns: Collection[str]) -> tuple[str, Declaration]:
    """Split a declaration into its outcome, as that would stand alone on the left of a formula, and the rest."""
    found = CALL.fullmatch(text)
    assert found is not None
    keyword = found[1]
    parts = split([",", *tokens_of(found[2])], ",")[1:]
    first, *others = ("".join(tokens[1:]).strip() for tokens in parts)
    pairs = [re.fullmatch(r"(?:(\w+)\s*=(?!=))?\s*(.*)", each, re.DOTALL) for each in others]
    given = [(pair[1], _argument(pair[2], columns)) for pair in pairs if pair]
    parameters = signature(kinds()[keyword])
    try:
        if not first:
            raise TypeError("it names no column")
        bound = parameters.bind(
            *(value for name, value in given if not name), **{name: value for name, value in given if name}
        )
    except TypeError as error:
        usage = ", ".join(["y", *parameters.parameters])
        raise ProbitError(f"Cannot read {text}: {error}. Its form is {keyword}({usage}).") from None
    return _outcome(first, keyword, columns), Declaration(keyword, dict(bound.arguments))


def _argument(text: str, columns: Collection[str]) -> str:
    if text in columns or re.fullmatch(r"""(["']).*\1""", text):
        return f"I(`{text if text in columns else text[1:-1]}`)"
    return f"I({WORDS.get(text.casefold()) or respelt(tokens_of(text), columns)})"


def _outcome(text: str, keyword: str, columns: Collection[str]) -> str:
    if text in columns or re.fullmatch(r"`[^`]*`|[\w.]+|\{.*\}", text):
        return text
    if len(split(tokens_of(text), "+")) > 1:
        raise ProbitError(
            f"{keyword}({text}) could be several outcomes or their sum. Give each its own {keyword}(), or write "
            f"{keyword}(I({text}))."
        )
    is_call = isinstance(Expression(respelt(tokens_of(text), columns)).nodes[1], ast.Call)
    return text if is_call else f"I({text})"
