"""How much memory this process may have."""

import math
import os
import sys
from contextlib import suppress
from functools import cache
from pathlib import Path, PurePosixPath
from typing import TYPE_CHECKING

from torchprobit.errors import ProbitError

if TYPE_CHECKING:
    import torch

MEMBERSHIP, CGROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")


def require_memory(n_bytes: float, what: str, device: "torch.device | None" = None) -> None:
    """Refuse work that cannot fit on the device, by default the host."""
    limit, holder = memory_limit(), "this process may have"
    if device is not None and device.type == "cuda":
        import torch

        limit = torch.cuda.get_device_properties(device).total_memory
        holder = f"{device} has"
    if n_bytes > limit:
        raise ProbitError(f"{what} need about {n_bytes / 1e9:,.1f} GB of memory; {holder} {limit / 1e9:.1f} GB.")


def memory_limit() -> float:
    """In bytes: the least of the machine's memory, the process's rlimits and its cgroups' limits."""
    if sys.platform == "win32":
        return math.inf
    import resource

    rlimits = [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    physical = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    return min(physical, _cgroup_limit(MEMBERSHIP, CGROUPS), *(each for each in rlimits if each > 0))


@cache
def _cgroup_limit(membership: Path, root: Path) -> float:
    """A limit on any group above this process's binds it too."""
    limits = [math.inf]
    with suppress(OSError):
        for line in membership.read_text().splitlines():
            _, controllers, location = line.split(":", 2)
            if not controllers or "memory" in controllers.split(","):
                folder, name = (root / "memory", "memory.limit_in_bytes") if controllers else (root, "memory.max")
                path = PurePosixPath(location.lstrip("/"))
                for group in (path, *path.parents):
                    with suppress(OSError, ValueError):  # A group without a limit says `max`.
                        limits.append(int((folder / group / name).read_text()))
    return min(limits)
