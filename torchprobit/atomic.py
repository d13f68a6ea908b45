"""Writing a file whole or not at all."""

import os
from pathlib import Path

from torchprobit.errors import ProbitError


def write_whole(path: Path, contents: bytes) -> None:
    """Whatever happens, even a power cut, the path holds either what it held before or all of the contents."""
    partial = path.with_name(path.name + ".partial")
    try:
        with partial.open("wb") as file:
            file.write(contents)
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise ProbitError(
            f"Cannot write {path}: {error.strerror or error}. Anything it held before is intact."
        ) from error
    finally:
        if partial.is_file():
            partial.unlink()
