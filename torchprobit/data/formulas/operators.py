"""What a formula's operators would do, found before formulaic expands them."""

import math
from dataclasses import dataclass

from formulaic.parser import DefaultFormulaParser
from formulaic.parser.types import ASTNode, Token

from torchprobit.data.formulas.spelling import quoted
from torchprobit.errors import ProbitError

#: The most terms in an equation, as for the columns of a model matrix.
MOST_TERMS = 5000
#: The most products that formulaic may write out before it merges the equal ones, which bounds its time.
MOST_PRODUCTS = 100_000


@dataclass(frozen=True)
class _Part:
    """A part of a formula: `count` is at most how many terms it makes, and `factors` all that occur in them."""

    count: int
    factors: frozenset[str]


def examine(right: str) -> list[str]:
    """Refuse a right side that explodes, or in which a power would vanish. Returns notes on what has no effect."""
    pending = [DefaultFormulaParser().get_ast(f"_ ~ {right}")]
    nodes = []
    while pending:
        node = pending.pop()
        nodes.append(node)
        pending.extend(node.args if isinstance(node, ASTNode) else ())
    parts: dict[int, _Part] = {}
    notes: list[str] = []
    for node in reversed(nodes):
        if isinstance(node, ASTNode):
            parts[id(node)] = _combined(node, [parts[id(each)] for each in node.args], notes)
        elif isinstance(node, Token):
            name = quoted(node.token) if node.kind is Token.Kind.NAME else node.token
            parts[id(node)] = _Part(1, frozenset(() if node.kind is Token.Kind.VALUE else [name]))
    return notes


def _combined(node: ASTNode, parts: list[_Part], notes: list[str]) -> _Part:
    symbol = node.operator.symbol
    first = parts[0] if parts else _Part(0, frozenset())
    last = parts[-1] if parts else _Part(0, frozenset())
    factors, products = first.factors | last.factors, 0.0
    if symbol in ("^", "**"):
        power = str(list(node.args)[-1])
        if len(first.factors) == 1 and power != "1":
            raise _vanishing(f"{min(first.factors)}{symbol}{power}", min(first.factors), power)
        degree = min(int(power), 100) if power.isdigit() else 1
        count = sum(math.comb(int(first.count), k + 1) for k in range(degree))
        products = max(2, first.count) ** degree
    elif symbol in ("*", ":", "/", "in"):
        if len(first.factors) == 1 and first.factors == last.factors and not min(factors).startswith("C("):
            raise _vanishing(symbol.join([*factors] * 2), min(factors), "2")
        count = first.count * last.count + (first.count + last.count) * (symbol != ":")
    else:
        count = first.count if symbol == "-" else sum(part.count for part in parts)
        if symbol == "-" and len(parts) == 2 and (absent := sorted(last.factors - first.factors)):
            notes.append(f"`- {absent[0]}` removes a term that is not there. A difference is written I(a - b).")
    if count > MOST_TERMS or products > MOST_PRODUCTS:
        shown = ", ".join(sorted(factors)[:5])
        raise ProbitError(f"The `{symbol}` of {shown}, ... makes too many terms; the limit is {MOST_TERMS:,}.")
    return _Part(count, factors)


def _vanishing(written: str, factor: str, power: str) -> ProbitError:
    return ProbitError(
        f"In a formula {written} crosses {factor} with itself, which leaves just {factor}. For the power, write "
        f"I({factor} ** {power})."
    )
