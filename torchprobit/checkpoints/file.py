"""A checkpoint's file.

It has three parts: a line with the format and the SHA-256 of the rest, a line of JSON that says which fit it is, and
each process's state as written by `torch.save`, holding only tensors and numbers.
"""

import hashlib
import json
from pathlib import Path
from typing import Any

from torchprobit.atomic import write_whole
from torchprobit.errors import ProbitError

SIGNATURE, FORMAT = b"torchprobit-checkpoint", 3


def write_checkpoint(path: Path, header: dict[str, Any], states: list[bytes]) -> None:
    body = b"".join([json.dumps(header | {"sizes": [*map(len, states)]}).encode(), b"\n", *states])
    write_whole(path, b"%s %d %s\n" % (SIGNATURE, FORMAT, hashlib.sha256(body).hexdigest().encode()) + body)


def read_checkpoint(path: Path) -> tuple[dict[str, Any], bytes]:
    """The header, and the processes' states."""
    first_line, _, body = path.read_bytes().partition(b"\n")
    signature, version, checksum = [*first_line.split(b" "), b"", b""][:3]
    if signature != SIGNATURE or not version.isdigit():
        raise ProbitError(f"Cannot resume: {path} is damaged, or is not a checkpoint.")
    if not 1 <= int(version) <= FORMAT:
        raise ProbitError(f"Cannot resume: {path} has format {int(version)}, but this release reads up to {FORMAT}.")
    if hashlib.sha256(body).hexdigest().encode() != checksum:
        raise ProbitError(f"Cannot resume: {path} is damaged; its contents do not match their checksum.")
    header, _, states = body.partition(b"\n")
    return json.loads(header) | {"format": int(version)}, states
