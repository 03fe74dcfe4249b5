"""One workload: find each peer's settings, then time everyone in turn, several times over."""

import contextlib
import statistics
import sys
import tempfile
from dataclasses import dataclass, field, replace
from pathlib import Path

from benchmarks.peers.catalogue import THINWIRE, Peer
from benchmarks.peers.contestant import Contestant, entered
from benchmarks.peers.measuring import Job, Measurement, Settings
from benchmarks.workloads import Workload

RATIO = 1.01


@dataclass
class Record:
    peer: Peer
    settings: Settings
    memory: int
    runs: list[Measurement] = field(default_factory=list)
    ratios: list[float] = field(default_factory=list)
    angles: list[float] = field(default_factory=list)  # of each run's worst component

    @property
    def seconds(self) -> float:
        return statistics.median(run.seconds for run in self.runs)

    @property
    def bytes(self) -> float:
        return statistics.median(run.bytes for run in self.runs)

    def time_over(self, other: "Record") -> float:
        """The median, over the repeats, of this one's time over the other's in the same repeat."""
        pairs = zip(self.runs, other.runs, strict=True)
        return statistics.median(own.seconds / theirs.seconds for own, theirs in pairs)


def race(
    workload: Workload, peers: dict[str, Peer], repeats: int, angle: float
) -> dict[str, Record]:
    """Everyone aims at `angle` in degrees; if that is 0, at RATIO."""
    entrants = {"thinwire": replace(THINWIRE, ladder=[{"angle": angle} if angle else {}])} | {
        n: p for n, p in peers.items() if p.fits(workload)
    }
    with tempfile.TemporaryDirectory() as folder, contextlib.ExitStack() as stack:
        paths = [str(path) for path in workload.save(Path(folder))]
        contestants, records = {}, {}
        for name, peer in entrants.items():
            print(f"{workload.name}: preparing {peer.title}", file=sys.stderr, flush=True)
            scratch = tempfile.mkdtemp(dir=folder)
            job = Job(paths, workload.centre, workload.partition, workload.k, scratch)
            contestants[name] = stack.enter_context(entered(peer, job))
            records[name] = _tuned(contestants[name], peer, workload, repeats, angle)
        for seed in range(1, repeats + 1):
            print(f"{workload.name}: repeat {seed} of {repeats}", file=sys.stderr, flush=True)
            for name, record in records.items():
                record.runs.append(contestants[name].run(record.settings, seed))
    for record in records.values():
        record.ratios = [workload.ratio(run.components) for run in record.runs]
        record.angles = [workload.angles(run.components).max() for run in record.runs]
    return records


def _tuned(
    contestant: Contestant, peer: Peer, workload: Workload, repeats: int, angle: float
) -> Record:
    """The cheapest settings that are accurate enough on every timed seed, or else the last."""

    def reaches(settings: Settings) -> bool:
        answers = (contestant.run(settings, seed).components for seed in range(1, repeats + 1))
        if angle:
            return all(workload.angles(answer).max() <= angle for answer in answers)
        return all(workload.ratio(answer) <= RATIO for answer in answers)

    settings = next(filter(reaches, peer.ladder[:-1]), peer.ladder[-1])
    return Record(peer, settings, contestant.run_watched(settings, 0)[1])
