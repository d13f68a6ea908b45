"""Settings that were given and can have no effect, which would make an ablation mislead."""

import sys
from collections.abc import Collection
from dataclasses import replace

from torchprobit.options import option
from torchprobit.training import Callback, State, Trainer


def say_idle(key: str, reason: str) -> None:
    print(f"torchprobit: {option(key)} has no effect: {reason}.", file=sys.stderr, flush=True)


class IdleSettings(Callback):
    """Names on standard error those of the `given` keys, such as `sampler.moves`, that the fit does not use."""

    def __init__(self, given: Collection[str]) -> None:
        self.given = given

    def on_begin(self, trainer: Trainer, state: State) -> None:
        if not self.given:
            return
        target = state.model.first_target(state.parameters)
        method = trainer.method
        may_correlate = state.space.n_theta and len(state.space.entries)
        if may_correlate and target.structure.is_shared:  # A diagonal start will not stay diagonal.
            target = replace(target, covariance=target.covariance + 1)
        of_sampler = trainer.sampler._idle_settings(target, method._recycles(state))
        idle = {f"sampler.{name}": reason for name, reason in of_sampler.items()} | method._idle_settings(state)
        for key in self.given:
            if reason := idle.get(key.split(".")[0]) or idle.get(key):
                say_idle(key, reason)
