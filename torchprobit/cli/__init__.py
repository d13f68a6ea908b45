"""The `torchprobit` command. Each part is imported when it is needed, so that `--help` does not wait for torch."""

import sys

from torchprobit.cli.interrupts import INTERRUPTED, importing

__all__ = ["main"]


def main() -> None:
    try:
        with importing():
            from torchprobit.cli.entry import run_command
        run_command()
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
