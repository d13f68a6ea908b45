"""What the paper's studies share: the sampler that they run, and the paper's own beside it."""

from dataclasses import dataclass, field
from typing import Any, ClassVar

from torchprobit.assembly import SAMPLERS
from torchprobit.errors import choose
from torchprobit.samplers import Sampler

PAPERS = "smc_paper"
#: The paper's text aims at 0.9 of the resampling threshold. With its appendix's 0.8, a draw takes ten times the steps.
TEXTS_ESS = {"ess_target": 0.72}


def named(given: str | Sampler) -> tuple[str, Sampler]:
    return (
        (type(given).__name__, given) if isinstance(given, Sampler) else (given, choose("sampler", given, SAMPLERS)())
    )


@dataclass(kw_only=True)
class PaperStudy:
    """A study from the paper, run with one sampler and optionally a second beside it.

    Attributes:
        sampler: by name, or an object. The command's `sampler=` sets it.
        beside: another to run, or None. `smc_paper` has the settings that the paper gives for the study.
    """

    sampler: str | Sampler = "smc"
    beside: str | None = PAPERS
    _name: str = field(default="", init=False, repr=False)

    paper_settings: ClassVar[dict[str, Any]] = TEXTS_ESS

    def add_sampler(self, name: str, sampler: Sampler) -> None:
        """Take the sampler that the command line chose."""
        self.sampler = name if name == PAPERS else sampler
        self._name = name

    def title(self, suffix: str) -> str:
        """The name of the sampler whose columns have this suffix."""
        return suffix.removeprefix(", ") or self._name or named(self.sampler)[0]

    def samplers(self) -> dict[str, Sampler]:
        """The samplers, by the suffix of their columns. The first has none."""
        others = {} if self.beside is None or self.beside == self.sampler else {f", {self.beside}": self.beside}
        return {
            suffix: SAMPLERS[PAPERS](**self.paper_settings) if given == PAPERS else named(given)[1]
            for suffix, given in ({"": self.sampler} | others).items()
        }
