"""The processors that this process may use: its affinity, and its container's limit."""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path, PurePosixPath


@dataclass(frozen=True)
class Allowance:
    processors: frozenset[int]
    # Each control group that limits the process, with its limit in cores.
    quotas: dict[str, float]

    def threads(self, neighbours: "list[Allowance]") -> int:
        """An equal part of the tightest limit, among the neighbours that are under it too."""
        sharing = sum(not self.processors.isdisjoint(other.processors) for other in neighbours)
        parts = [len(self.processors) / max(sharing, 1)]
        for group, quota in self.quotas.items():
            parts.append(quota / max(sum(group in other.quotas for other in neighbours), 1))
        # Rounded down: a group that passes its quota is stopped for the rest of each period.
        return max(math.floor(min(parts)), 1)


def own_allowance(root: Path = Path("/")) -> Allowance:
    processors = frozenset(range(os.cpu_count() or 1))
    if hasattr(os, "sched_getaffinity"):
        processors = frozenset(os.sched_getaffinity(0))
    return Allowance(processors, dict(_quotas(root)))


def usable_cores() -> int:
    return own_allowance().threads([])


def _quotas(root: Path) -> Iterator[tuple[str, float]]:
    for folder in _control_groups(root):
        try:
            if (folder / "cpu.max").exists():
                quota, period = (folder / "cpu.max").read_text().split()
            else:
                quota = (folder / "cpu.cfs_quota_us").read_text()
                period = (folder / "cpu.cfs_period_us").read_text()
            if int(quota) > 0:
                # Each container sees its own group under the same path, but not the same inode.
                yield str(folder.stat().st_ino), int(quota) / int(period)
        except (OSError, ValueError):  # no limit is written as "max", or not at all
            continue


def _control_groups(root: Path) -> Iterator[Path]:
    """The folders of the process's groups, of version 1 or 2, and of all that contain them."""
    try:
        memberships = (root / "proc/self/cgroup").read_text(errors="replace").splitlines()
        mounts = (root / "proc/self/mountinfo").read_text(errors="replace").splitlines()
    except OSError:
        return
    groups = {}
    for line in memberships:
        _, controllers, path = line.split(":", 2)
        if not controllers or "cpu" in controllers.split(","):
            groups["cgroup" if controllers else "cgroup2"] = PurePosixPath(path)
    for line in mounts:
        mount, _, filesystem = (part.split() for part in line.partition(" - "))
        kind, options = filesystem[0], filesystem[-1].split(",")
        if kind in groups and (kind == "cgroup2" or "cpu" in options):
            group, mounted, top = groups[kind], mount[3], root / mount[4].lstrip("/")
            below = group.relative_to(mounted) if group.is_relative_to(mounted) else PurePosixPath()
            yield from (top / path for path in (below, *below.parents))
