"""The errors and warnings that users meet."""

from collections.abc import Iterable, Mapping
from difflib import get_close_matches
from numbers import Integral
from typing import Any, ClassVar, TypeVar

from torchprobit.terminal import printable

T = TypeVar("T")
#: The most particles for one row. It refuses a mistyped setting before that exhausts the memory.
MOST_PARTICLES = 2**24


class ProbitError(ValueError):
    """A mistake in the data or settings, or a problem they make unsolvable. The message names the cause."""

    def __str__(self) -> str:
        return printable(super().__str__())


class ProbitWarning(UserWarning):
    """A fit that finished but needs care. `kind` is its name in `result.json`."""

    kind: ClassVar[str]

    def __str__(self) -> str:
        return printable(super().__str__())


class NotConvergedWarning(ProbitWarning):
    """An independent evaluation at the estimate showed that it is not at the maximum."""

    kind = "not_converged"


class RidgeWarning(ProbitWarning):
    """The likelihood is flat, or still rising, along some direction."""

    kind = "ridge"


class BoundaryWarning(ProbitWarning):
    """The covariance is at the edge of the positive definite matrices."""

    kind = "boundary"


class SeparationWarning(ProbitWarning):
    """The covariates predict an outcome perfectly, so some coefficient has no finite estimate."""

    kind = "separation"


class CollinearWarning(ProbitWarning):
    """A column that other columns determine was dropped."""

    kind = "collinear"


class UnidentifiedWarning(ProbitWarning):
    """The data say nothing about some parameter."""

    kind = "unidentified"


class NoExclusionWarning(ProbitWarning):
    """One outcome selects another or is a covariate of it, and only normality identifies their correlation."""

    kind = "no_exclusion"


class SeveralMaximaWarning(ProbitWarning):
    """Other starting values led to another maximum, which is lower."""

    kind = "several_maxima"


class FewClustersWarning(ProbitWarning):
    """There are no more clusters than parameters."""

    kind = "few_clusters"


class DroppedRowsWarning(ProbitWarning):
    """Rows of the table were left out."""

    kind = "dropped_rows"


class GuessWarning(ProbitWarning):
    """The table was read by a guess that lacks good evidence. The message names the option that settles it."""

    kind = "guess"


def unknown(what: str, name: object, known: Iterable[str]) -> ProbitError:
    """The error for a name that is not among the known ones, with the nearest as a suggestion."""
    choices = list(known)
    nearest = [each for each in choices if each.casefold() == str(name).casefold()]
    nearest += get_close_matches(str(name), choices, n=1)
    hint = f" Did you mean {nearest[0]!r}?" if nearest else ""
    listed = ", ".join(choices[:30]) + (", ..." if len(choices) > 30 else "")
    return ProbitError(f"Unknown {what} {name!r}.{hint} Choose from: {listed}.")


def require_count(name: str, value: object, least: int = 1) -> None:
    """Refuse a setting that is not a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ProbitError(f"{name} must be a whole number of at least {least}, not {value!r}.")


def require_particles(name: str, value: int, least: int) -> None:
    require_count(name, value, least)
    if value > MOST_PARTICLES:
        raise ProbitError(
            f"{name} is {value:,}, beyond any time and memory; the limit is {MOST_PARTICLES:,} for a row."
        )


def require_seed(seed: int) -> None:
    require_count("seed", seed, least=0)
    if seed >= 2**64:
        raise ProbitError(f"seed must be below 2**64, not {seed}.")


def require_between(name: str, value: object, low: float, high: float = float("inf")) -> None:
    """Refuse a setting that is not a number strictly between `low` and `high`."""
    if isinstance(value, bool) or not isinstance(value, int | float) or not low < value < high:
        bounds = f"above {low:g}" if high == float("inf") else f"between {low:g} and {high:g}"
        raise ProbitError(f"{name} must be a number {bounds}, not {value!r}.")


def require_flag(name: str, value: object) -> None:
    """Refuse a setting that is not true or false."""
    if not isinstance(value, bool):
        raise ProbitError(f"{name} must be true or false, not {value!r}.")


def choose(what: str, name: object, options: Mapping[str, T]) -> T:
    """The option of that name."""
    if not isinstance(name, str) or name not in options:
        raise unknown(what, name, options)
    return options[name]


def named_or_given(what: str, choice: object, options: Mapping[str, Any], kind: type) -> Any:
    """The option of that name, or the choice itself if it is already an object of that kind."""
    if isinstance(choice, kind):
        return choice
    if not isinstance(choice, str):
        made = " Pass an instance, not the class." if isinstance(choice, type) else ""
        raise ProbitError(f"{what} must be one of {', '.join(options)}, or a {kind.__name__}, not {choice!r}.{made}")
    return choose(what, choice, options)
