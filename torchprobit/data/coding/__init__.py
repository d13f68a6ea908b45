"""How a table becomes designs and boxes. A Coding is learnt from the fitted table, and then applied to any other."""

from torchprobit.data.coding.base import Coding
from torchprobit.data.coding.choice import ChoiceCoding
from torchprobit.data.coding.grouped import GroupedCoding
from torchprobit.data.coding.long import LongCoding
from torchprobit.data.coding.visits import VisitCoding
from torchprobit.data.coding.wide import WideCoding
from torchprobit.data.formulas.random_terms import has_random_terms
from torchprobit.data.specification import Specification


def coding_for(specification: Specification) -> type[Coding]:
    if specification.response == "multinomial":
        return ChoiceCoding
    if specification.own_times:
        return VisitCoding
    if specification.id is None or (specification.occasion is None and has_random_terms(specification.formula)):
        return WideCoding
    return GroupedCoding if specification.occasion is None else LongCoding
