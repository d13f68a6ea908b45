"""Telling whether the user's own classes have been edited."""

import hashlib
import inspect
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from hydra.utils import get_object

#: Classes from these packages are left out of the digest. A result records the versions instead.
LIBRARIES = ("torchprobit", "torch", "builtins", "abc", "typing")


def code_digest(settings: Any) -> str | None:
    """A digest of the source of the user's classes and functions that the settings name, base classes included; None if
    there are none.
    """
    sources = sorted(set(_sources(settings)))
    return hashlib.sha256("".join(sources).encode()).hexdigest()[:6] if sources else None


def _sources(node: Any) -> Iterator[str]:
    for key, value in node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ():
        if key == "_target_" and not str(value).startswith("torchprobit."):
            with suppress(Exception):  # The job will report one that cannot be imported.
                named = get_object(value)
                for each in inspect.getmro(named) if isinstance(named, type) else [named]:
                    if each.__module__.partition(".")[0] not in LIBRARIES:
                        yield inspect.getsource(each)
        yield from _sources(value)
