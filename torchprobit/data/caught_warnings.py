"""Changing what a library's warnings do, for a moment."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from threading import RLock
from typing import Literal

_lock = RLock()


@contextmanager
def caught_warnings(action: Literal["error", "ignore"], category: type[Warning] = Warning) -> Iterator[None]:
    """Catch warnings, one thread at a time. The filters belong to the process, so an overlap would leave one in
    force.
    """
    with _lock, warnings.catch_warnings(action=action, category=category):
        yield
