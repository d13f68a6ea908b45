"""What a column is for, which decides how its cells are read."""

from enum import Flag, auto


class Role(Flag):
    """A column may have several. `FACTOR` is a covariate inside `C()`, `LABEL` a cluster or an id, and
    `NUMBER` what can be nothing else, such as a weight.
    """

    NONE = 0
    OUTCOME = auto()
    COVARIATE = auto()
    FACTOR = auto()
    ID = auto()
    LABEL = auto()
    OCCASION = auto()
    NUMBER = auto()

    @property
    def is_only_a_name(self) -> bool:
        """Whether two spellings of one number are two values."""
        return bool(self & (Role.LABEL | Role.FACTOR)) and not self & (Role.COVARIATE | Role.NUMBER | Role.OUTCOME)
