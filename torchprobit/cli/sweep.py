"""What happens when a sweep begins and ends."""

import sys
from pathlib import Path
from types import ModuleType
from typing import Any, ClassVar

from hydra._internal.core_plugins.basic_sweeper import BasicSweeper
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.plugins import Plugins
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf, read_write

from torchprobit.cli.commands import Command, commands_of, record_commands
from torchprobit.cli.interrupts import importing
from torchprobit.cli.locks import locked
from torchprobit.cli.resume import relocated
from torchprobit.cli.words import COSTS, key_of
from torchprobit.errors import ProbitError, unknown
from torchprobit.filenames import ERROR_FILE
from torchprobit.options import spelt_for


class AddingSweeper(BasicSweeper):
    """Hydra's grid sweeper, which skips the jobs that the folder already has. With `resume` it reruns the recorded
    commands.
    """

    #: The folders of the last sweep's jobs, whether they ran now or had finished before.
    folders: ClassVar[list[Path] | None] = None

    def split_arguments(self, overrides: Any, max_batch_size: int | None) -> list[list[list[str]]]:  # type: ignore[override]
        with importing():
            from torchprobit.cli.planning import Plan
        config, context = self.config, self.hydra_context
        assert config is not None
        assert context is not None
        parser = OverridesParser.create(config_loader=context.config_loader)
        sweep = Path(config.hydra.sweep.dir).absolute()
        given = Command.of(OmegaConf.to_container(config.hydra))  # type: ignore[arg-type]
        is_resumed = config.get("resume") is not None
        sweep.mkdir(parents=True, exist_ok=True)
        with locked(sweep / "sweep.lock"), spelt_for("command"):
            earlier = commands_of(sweep)
            added = [word for word in given.words if key_of(word) != "resume"] if is_resumed else []
            renewed = "resume", "trusted", "cost"  # The present command gives these.
            jobs = [
                [word for word in relocated(words, command.origin) if not (is_resumed and key_of(word) in renewed)]
                + added
                for command in (earlier if is_resumed else [given])
                for words in BasicSweeper.split_arguments(parser.parse_overrides(command.words), None)[0]
            ]
            self.validate_batch_is_legal(jobs)  # A mistyped command is not recorded.
            record_commands(sweep, earlier if is_resumed or given in earlier else [*earlier, given])
            plan = Plan(sweep, lambda words: context.config_loader.load_sweep_config(config, words))
            for words in jobs:
                plan.add(words, is_resumed)
        plan.report()
        AddingSweeper.folders = plan.folders
        return [*self.split_overrides_to_chunks([*plan.launches.values()], max_batch_size)] if plan.launches else []


class CompareJobs(Callback):
    """Prints and writes the comparison, and ends the command with a failure if any of its jobs failed."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        AddingSweeper.folders = None
        if config.get("cost", "seconds") not in COSTS:
            raise SystemExit(f"torchprobit: {unknown('cost', config.cost, COSTS)}")
        if config.hydra.sweeper._target_ == f"{BasicSweeper.__module__}.{BasicSweeper.__name__}":
            with read_write(config.hydra.sweeper):
                config.hydra.sweeper._target_ = _registered(AddingSweeper)

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        from torchprobit.reporting.comparison import compare  # Hydra makes this callback for every run.
        from torchprobit.reporting.records import Record

        folder = Path(config.hydra.sweep.dir)
        try:  # Hydra would turn an ordinary exception in a callback into a warning.
            if records := Record.under(folder):
                print(f"\n{compare(records, folder, config.get('cost', 'seconds'))}")
        except ProbitError as error:
            raise SystemExit(f"torchprobit: the jobs are kept, but cannot be compared. {error}") from None
        print(f"\nWritten to {folder}")
        jobs = AddingSweeper.folders or [path.parent for path in folder.rglob(".hydra")]
        if failed := sum((job / ERROR_FILE).exists() for job in jobs):
            raise SystemExit(f"torchprobit: {failed} of {len(jobs)} jobs failed.")


def _registered(sweeper: type) -> str:
    """Register a sweeper with Hydra, and return its name.

    Hydra accepts only names under `hydra_plugins`. A real package there would be loaded by every Hydra program, so the
    module is made here.
    """
    plugins = Plugins.instance()
    module = ModuleType("hydra_plugins.torchprobit")
    vars(module)["Sweeper"] = alias = type("Sweeper", (sweeper,), {"__module__": module.__name__})
    vars(sys.modules.setdefault("hydra_plugins", ModuleType("hydra_plugins")))["torchprobit"] = module
    plugins.register(alias)
    return f"{module.__name__}.Sweeper"
