"""Ctrl-C while modules load."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from torchprobit.collector import collector_paused

#: The exit status that shells give a program ended by Ctrl-C.
INTERRUPTED = 130


@contextmanager
def importing() -> Iterator[None]:
    """While modules load, make Ctrl-C exit at once, and keep the garbage collector away from what they create.

    An extension module that is interrupted as it loads may raise anything, or abort. Imported objects live until the
    exit, so searching them for cycles is wasted time.
    """
    is_ours = signal.getsignal(signal.SIGINT) is signal.default_int_handler
    if is_ours := is_ours and threading.current_thread() is threading.main_thread():
        signal.signal(signal.SIGINT, lambda *_: os._exit(INTERRUPTED))
    n_modules = len(sys.modules)
    try:
        with collector_paused():
            yield
            if len(sys.modules) > n_modules:
                gc.freeze()
    finally:
        if is_ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
