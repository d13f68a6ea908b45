"""Ctrl-C while modules load."""

import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager

from torchprobit.collector import collector_paused

INTERRUPTED = 130


@contextmanager
def importing() -> Iterator[None]:
    """An extension module that is interrupted as it loads may raise anything, or abort, so Ctrl-C then just leaves.

    What imports make lasts to the end, so the garbage collector is kept from searching it, now or at the exit.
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
