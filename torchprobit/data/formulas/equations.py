"""A formula's equations."""

import re
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from itertools import pairwise

from formulaic import Formula, SimpleFormula

from torchprobit.data.formulas import operators
from torchprobit.data.formulas.declarations import Declaration, declared, is_declaration
from torchprobit.data.formulas.expressions import first_unvetted, variables
from torchprobit.data.formulas.random_terms import RandomTerm, separated
from torchprobit.data.formulas.spelling import quoted, require_no_stata, respelt, split, tokens_of
from torchprobit.data.names import UnknownColumnError, listed, require_name
from torchprobit.errors import ProbitError
from torchprobit.options import by_caller

#: Outside quotes and backticks, a run of characters that may be a name, a pattern or a range.
SELECTION = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|([\w.*?:]+)""")
FORM = "must have the form `y1 + y2 ~ x`"


@dataclass(frozen=True)
class Equation:
    """`outcomes ~ right`, where `right` is in formulaic's spelling and may have a bar.

    Attributes:
        computed: those of the outcomes that are expressions, not columns.
        declarations: by outcome, the kinds that the formula gives.
        random: its random effects, which `right` does not have.
    """

    outcomes: list[str]
    right: str
    computed: list[str] = field(default_factory=list)
    declarations: dict[str, Declaration] = field(default_factory=dict)
    random: list[RandomTerm] = field(default_factory=list)

    @cached_property
    def parts(self) -> list[SimpleFormula]:
        """The terms before the bar, and any after it."""
        return terms_of(self.right)

    def on_the_right(self) -> list[SimpleFormula]:
        """The fixed terms, and the terms before each random term's bar."""
        return [*self.parts, *(terms_of(term.effects)[0] for term in self.random)]

    def inputs(self, columns: Collection[str]) -> list[str]:
        """The names that the terms read."""
        return list(dict.fromkeys(name for terms in self.on_the_right() for name in sorted(variables(terms, columns))))

    def sources(self, columns: Collection[str]) -> list[str]:
        """The names that the outcomes read."""
        read = [
            sorted(variables(terms_of(name)[0], columns)) if name in self.computed else [name] for name in self.outcomes
        ]
        read += [each.variables(columns) for each in self.declarations.values() if not each.kind.has_one_column]
        return list(dict.fromkeys(name for names in read for name in names))

    def of_outcome(self, name: str) -> "Equation":
        declarations = {name: self.declarations[name]} if name in self.declarations else {}
        return Equation([name], self.right, [name] * (name in self.computed), declarations)

    def limits(self, columns: Collection[str]) -> list[str]:
        """The names that the outcomes' kinds read, and that are no part of a response."""
        return [
            name for each in self.declarations.values() if each.kind.has_one_column for name in each.variables(columns)
        ]

    @property
    def measured(self) -> list[str]:
        """The outcomes that are measured: continuous, censored or interval."""
        return [name for name, each in self.declarations.items() if each.kind._is_measured]

    def on_the_left(self) -> list[SimpleFormula]:
        """The expressions on the left side, as terms."""
        arguments = [text for each in self.declarations.values() for text in each.arguments.values()]
        return [terms_of(text)[0] for text in [*self.computed, *arguments]]


def terms_of(right: str) -> list[SimpleFormula]:
    with reading(right):
        parsed = Formula(f"_ ~ {right}").rhs
    parts = list(parsed) if isinstance(parsed, tuple) else [parsed]
    if not all(isinstance(terms, SimpleFormula) for terms in parts):
        raise ProbitError(f"The formula with {right.strip()!r} {FORM}.")
    return parts


@contextmanager
def reading(text: str) -> Iterator[None]:
    try:
        yield
    except ProbitError:
        raise
    except Exception as error:  # Formulaic lets many kinds through.
        cause = (str(error) or type(error).__name__).splitlines()[0]
        advice = " Put a name with spaces or signs in backticks." * cause.startswith("Missing operator")
        advice += " A random effect is a term of its own, as in y ~ x + (1 | group)." * cause.startswith("Operator `|`")
        raise ProbitError(f"Cannot read the formula at {text.strip()!r}: {cause}{advice}") from error


def names_in(formula: str) -> set[str]:
    """Whatever in the text might be a column's name."""
    pairs = pairwise([*tokens_of(str(formula)), ""])
    return {token.strip("`") for token, after in pairs if re.match(r"[\w`]", token) and after != "("}


def parse(formula: str, columns: Sequence[str], reserved: Collection[str] = ()) -> tuple[list[Equation], list[str]]:
    """The equations, which semicolons separate, and notes on how they were read.

    A dot stands for the columns that are neither outcomes nor `reserved`.
    """
    notes: list[str] = []
    sides, known = [], set(columns)
    for tokens in split([";", *tokens_of(str(formula))], ";"):
        if text := "".join(tokens[1:]).strip():
            if len(parts := split(tokens[1:], "~")) != 2 or not all("".join(part).strip("~ \n") for part in parts):
                raise ProbitError(f"The formula {text!r} {FORM}.")
            fixed, random = separated(parts[1][1:], known)
            require_no_stata(parts[0], fixed, known)
            sides.append((replace(_left_side(parts[0], columns, notes), random=random), fixed))
    taken = {*reserved, *(name for left, _ in sides for name in [*left.sources(known), *left.limits(known)])}
    taken |= {name for left, _ in sides for term in left.random for name in term.columns}
    others = [name for name in columns if name not in taken and not re.fullmatch(r"Unnamed: \d+", name)]
    equations = []
    computed = [name for left, _ in sides for name in left.measured if name in left.computed]
    for left, tokens in sides:
        right = respelt(tokens, known, f"({' + '.join(map(quoted, others)) or 1})").strip()
        right = _with_names(right, [name for name in computed if "`" not in name])
        if "." in tokens:
            notes.append(f"The dot stands for {listed(others) or 'no column'}.")
        for text in right, *(term.effects for term in left.random):
            with reading(text):
                notes += operators.examine(text)
        equations.append(replace(left, right=right))
    require_distinct(equations, known)
    _require_acyclic(equations)
    return equations, list(dict.fromkeys(notes))


def _with_names(right: str, computed: list[str]) -> str:
    """Quote each computed outcome, such as `log(income)`, where the terms repeat it, so that they read the outcome."""
    for name in sorted(computed, key=len, reverse=True):
        spelling = r"(?<![\w.])" + r"\s*".join(re.escape(token) for token in tokens_of(name) if token.strip())
        parts = re.split("(`[^`]*`)", right)
        parts[::2] = [f"`{name}`".join(re.split(spelling, part)) for part in parts[::2]]
        right = "".join(parts)
    return right


def _left_side(tokens: list[str], columns: Sequence[str], notes: list[str]) -> Equation:
    """Read a left side: names, expressions, patterns such as `sp_*`, ranges such as `y1:y8`, and removals with `-`.

    Each may stand inside the declaration of a kind.
    """
    outcomes, declarations = list[str](), dict[str, Declaration]()
    text = "".join(tokens).strip()
    computed = list[str]()
    known = set(columns)
    if inside := re.fullmatch(r"(?:cbind|c)?\((.*)\)", text, re.DOTALL):
        tokens = tokens_of(inside[1]) if len(split(tokens, "+", "-")) == 1 else tokens
    for sign, *words in [["+", *tokens]] if text in columns else split(["+", *tokens], "+", "-", ",")[1:]:
        item = "".join(words).strip()
        if item not in columns and is_declaration(item):
            names = list[str]()
            for first, declaration in (declared(each, known) for each in _expanded(item, columns)):
                inner = _left_side(tokens_of(first), columns, notes)
                if inner.declarations or declarations.setdefault(inner.outcomes[0], declaration) != declaration:
                    raise ProbitError(f"The outcome {inner.outcomes[0]} is given more than one kind.")
                names, computed = names + inner.outcomes, computed + inner.computed
        elif item not in columns and re.match(r"[\w.]+\s*\(|\{", item):
            computed += (names := [_expression(respelt(tokens_of(each), known)) for each in _expanded(item, columns)])
        else:
            names = selected(item, columns)
        if len(names) > 1:
            notes.append(f"{item} stands for {listed(names)}.")
        if sign == "-" and not set(names) <= set(outcomes):
            raise ProbitError(f"{text!r} takes away {item}, which is not among the outcomes. A range is written y1:y8.")
        outcomes = [name for name in outcomes if name not in names] if sign == "-" else [*outcomes, *names]
    declarations = {name: each for name, each in declarations.items() if name in outcomes}
    return Equation(list(dict.fromkeys(outcomes)), "1", [name for name in computed if name in outcomes], declarations)


def _expanded(item: str, columns: Sequence[str]) -> list[str]:
    """An expression with a pattern or a range in it, such as `I(sp_* > 0)`, once for each column that it stands for."""
    for found in SELECTION.finditer(item):
        selection = found[1] or ""
        pieces = re.split(r"[*?:]", selection)
        is_product = (
            all(piece in columns or re.fullmatch(r"[\d.]+", piece) for piece in pieces) and ":" not in selection
        )
        before, after = item[: found.start()], item[found.end() :]
        # In `a* b` and `(a + b)*c`, the star multiplies.
        has_operand = re.search(r"[\w)`]\s*$", before) or re.match(r"\s*[\w(`]", after)
        if len(pieces) > 1 and "**" not in selection and not is_product and not has_operand:
            return [f"{before}{quoted(name)}{after}" for name in selected(selection, columns)]
    return [item]


def _expression(text: str) -> str:
    """The expression as formulaic names it."""
    terms = [term for term in terms_of(f"I({text[1:-1]})" if text.startswith("{") else text)[0] if term != "1"]
    if len(terms) != 1 or len(terms[0].factors) != 1:
        raise ProbitError(f"The outcome {text!r} must be one expression, such as I(visits > 0).")
    return terms[0].factors[0].expr


def selected(item: str, columns: Sequence[str]) -> list[str]:
    """The columns that a name, a pattern or a range stands for."""
    if item in columns or re.fullmatch(r"`[^`]*`", item):
        return [item if item in columns else item[1:-1]]
    if len(ends := split(tokens_of(item), ":")) == 2:
        names = ["".join(end).strip(" :`") for end in ends]
        first, last = sorted(columns.index(require_name(name, columns)) for name in names)
        return list(columns[first : last + 1])
    if {"*", "?"} & set(item):
        if not (found := [name for name in columns if fnmatchcase(name, item)]):
            raise UnknownColumnError(f"No column matches {item}. The table has {listed(columns)}.")
        return found
    if re.search("[<>=]", item):
        raise ProbitError(f"An outcome that is computed goes inside I(), as in I({item}).")
    return [item]


def require_distinct(equations: list[Equation], columns: Collection[str]) -> None:
    seen: set[str] = set()
    for equation in equations:
        if repeated := seen & set(equation.outcomes):
            raise ProbitError(f"The outcome {min(repeated)!r} has more than one equation.")
        if both := {*equation.sources(columns), *equation.measured} & set(equation.inputs(columns)):
            raise ProbitError(f"{min(both)!r} is on both sides of an equation.")
        if moving := set(equation.limits(columns)) & {name for each in equations for name in each.sources(columns)}:
            raise ProbitError(f"A limit cannot depend on {min(moving)!r}, which is an outcome.")
        for term in equation.random:
            read = {*term.columns, *variables(terms_of(term.effects)[0], columns)}
            if both := read & {name for each in equations for name in [*each.sources(columns), *each.outcomes]}:
                raise ProbitError(f"A random term cannot use {min(both)!r}, which is an outcome.")
        seen.update(equation.outcomes)
    if not seen:
        raise ProbitError("The formula is empty. Write it as `y1 + y2 ~ x`.")


def _require_acyclic(equations: list[Equation]) -> None:
    """Refuse outcomes that are covariates of each other, whose probabilities would not add up to 1."""
    made = [(name, equation) for equation in equations for name in [*equation.sources(()), *equation.measured]]
    causes = {name: equation.inputs([name for name, _ in made]) for name, equation in made}
    try:
        TopologicalSorter(causes).prepare()
    except CycleError as error:
        raise ProbitError(
            f"The equations form a cycle, {' -> '.join(error.args[1])}: outcomes that are covariates of each other "
            "have no likelihood. Take one of them off the right side."
        ) from None


def require_vetted(equations: list[Equation], origin: str) -> None:
    """Refuse a formula from elsewhere that would run more than the usual transforms."""
    if code := first_unvetted(
        [terms for equation in equations for terms in [*equation.on_the_left(), *equation.on_the_right()]]
    ):
        raise ProbitError(
            f"The formula in {origin} would run the Python code {code!r}. If you trust it, say so with "
            f"{by_caller('trusted=True', '--trusted')}."
        )
