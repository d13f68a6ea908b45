"""The `torchprobit` command."""

from torchprobit.cli.entry import main

__all__ = ["main"]
