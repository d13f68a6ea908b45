"""The `torchprobit` command."""

import os
import signal
import sys
import threading

__all__ = ["main"]
INTERRUPTED = 130


def main() -> None:
    # An extension module that is interrupted as it loads may raise anything, or abort. Nothing is open yet, so leave.
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_ours := is_ours and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, lambda *_: os._exit(INTERRUPTED))
    try:
        from torchprobit.cli.entry import run_command

        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
        run_command()
    except KeyboardInterrupt:
        sys.exit(INTERRUPTED)
