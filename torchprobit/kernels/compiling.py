"""Compiling once, and keeping the result for every later process."""

import hashlib
import os
import sys
import tempfile
from collections.abc import Callable
from contextlib import ExitStack, suppress
from functools import cache, wraps
from pathlib import Path
from threading import Lock
from typing import Any, TypeAlias, TypeVar, cast

import numba
from filelock import FileLock
from numba.core.event import Listener, install_listener

from torchprobit.kernels import loading

F = TypeVar("F", bound=Callable[..., Any])
#: Sixteen numbers that are worked on together, or an array of such; see `lanes`. Numba infers the real types.
Vector: TypeAlias = Any
Vectors: TypeAlias = Any
OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
#: After this many seconds, a process stops waiting for another's compilation and starts compiling. A compilation takes
#: well under a minute.
PATIENCE = 300


def compiled(function: F) -> F:
    """Compile a function that only other compiled functions call. It may not make arrays, which spares reference
    counts.
    """
    return cast(F, _helper(function, _nrt=False))


def inlined(function: F) -> F:
    """As `compiled`, for a small function in a hot loop."""
    return cast(F, _helper(function, _nrt=False, forceinline=True))


def allocating(function: F) -> F:
    """As `compiled`, for a function that makes arrays."""
    return cast(F, _helper(function, _nrt=True))


def _helper(function: Callable[..., Any], **options: bool) -> Any:
    dispatcher = numba.njit(no_cpython_wrapper=True, **options, **OPTIONS)(function)
    typed = dispatcher.get_call_template
    # Numba would compile it again for each whole number that it is called with.
    dispatcher.get_call_template = lambda kinds, named: typed(tuple(map(numba.types.unliteral, kinds)), named)
    return dispatcher


def entry(function: F) -> F:
    """Compile a function that Python calls, always with the same types. The first call loads it, or compiles it."""
    ready: list[Callable[..., Any]] = []
    first_call = Lock()

    @wraps(function)
    def call(*arguments: Any) -> Any:
        if not ready:
            with first_call, loading():
                ready[:] = ready or [_prepared(function, arguments)]
        return ready[0](*arguments)

    return cast(F, call)


def _prepared(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Callable[..., Any]:
    folder = _cache_folder()
    signature = tuple(map(numba.typeof, arguments))
    with ExitStack() as stack:
        stack.enter_context(install_listener("numba:compile", _Announcement(folder)))
        if folder is not None:  # Of jobs that start together, one compiles and the others wait.
            with suppress(OSError, NotImplementedError):
                stack.enter_context(FileLock(folder / f"{function.__name__}.lock", timeout=PATIENCE))
            with suppress(OSError):
                return _kept(function, signature, folder)
        return _compiled(function, signature, None)


def _kept(function: Callable[..., Any], signature: tuple[Any, ...], folder: Path) -> Callable[..., Any]:
    """The function from the cache. Files that fail their checksum are deleted first, since they could crash the
    process.
    """

    def files() -> list[Path]:
        return sorted(folder.rglob(f"*.{function.__name__}-*.nb[ic]"))

    def checksum() -> bytes:
        return hashlib.sha256(b"".join(path.read_bytes() for path in files())).digest()

    record = folder / f"{function.__name__}.sha256"
    if not record.is_file() or record.read_bytes() != checksum():
        for path in files():
            path.unlink()
    dispatcher = _compiled(function, signature, folder)
    if dispatcher.stats.cache_misses:
        with suppress(OSError):
            record.write_bytes(checksum())
    return dispatcher


def _compiled(function: Callable[..., Any], signature: tuple[Any, ...], folder: Path | None) -> Any:
    """Load the function from the cache in `folder`, or compile it and save it there."""
    usual = numba.config.CACHE_DIR
    numba.config.CACHE_DIR = str(folder or usual)
    try:
        dispatcher = numba.njit(cache=folder is not None, **OPTIONS)(function)
    finally:
        numba.config.CACHE_DIR = usual
    try:
        dispatcher.compile(signature)
    except OSError:
        if not dispatcher.signatures:  # Otherwise a full disk has cost only the saving.
            raise
    return dispatcher


@cache
def _cache_folder() -> Path | None:
    """The cache's folder, or None if it cannot be written.

    It is named by a hash of all the kernels' source, since Numba would notice a change only in a kernel's own file.
    """
    sources = numba.__version__.encode() + b"".join(
        path.read_bytes() for path in sorted(Path(__file__).parent.glob("*.py"))
    )
    home = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")
    root = Path(os.environ.get("TORCHPROBIT_CACHE") or Path(home, "torchprobit"))
    try:
        folder = root / hashlib.sha256(sources).hexdigest()[:16]
        folder.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=folder).close()
    except OSError:
        return None
    return folder


class _Announcement(Listener):
    """Says once that kernels are being compiled, which explains the pause."""

    is_made = False

    def __init__(self, folder: Path | None) -> None:
        self.folder = folder

    def on_start(self, event: object) -> None:
        if not _Announcement.is_made:
            _Announcement.is_made = True
            kept = (
                f"once; they are kept in {self.folder}" if self.folder else "again; set TORCHPROBIT_CACHE to keep them"
            )
            print(f"torchprobit: compiling its kernels ({kept}).", file=sys.stderr, flush=True)

    def on_end(self, event: object) -> None:
        pass
