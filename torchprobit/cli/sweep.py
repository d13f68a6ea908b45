"""What happens when a sweep ends."""

from pathlib import Path
from typing import Any

from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from torchprobit.filenames import ERROR_FILE, RESULT_FILE


class CompareJobs(Callback):
    """Prints and writes the comparison, and ends the command with a failure if any job failed."""

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        from torchprobit.reporting.comparison import compare  # Hydra makes this callback for every run.

        folder = Path(config.hydra.sweep.dir)
        jobs = {
            path.parents[1]: dict(str(word).lstrip("+").partition("=")[::2] for word in OmegaConf.load(path))
            for path in sorted(folder.rglob("overrides.yaml"), key=lambda path: (len(str(path)), path))
        }
        failed = [job for job in jobs if (job / ERROR_FILE).exists()]
        if fits := {job: keys for job, keys in jobs.items() if job in failed or (job / RESULT_FILE).exists()}:
            print(f"\n{compare(fits, folder)}")
        print(f"\nWritten to {folder}")
        if failed:  # Hydra would turn an ordinary exception in a callback into a warning.
            raise SystemExit(f"torchprobit: {len(failed)} of {len(jobs)} jobs failed.")
