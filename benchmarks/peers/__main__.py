"""Time, memory, accuracy and bytes of thinwire and its peers. Needs Linux and a quiet machine."""

import argparse
import importlib.util
from collections.abc import Iterator

from benchmarks import workloads
from benchmarks.peers.catalogue import PEERS
from benchmarks.peers.contestant import PeerFailedError, has_own_loopback
from benchmarks.peers.measuring import cores
from benchmarks.peers.race import RATIO, Record, race
from benchmarks.publish import publish, table
from thinwire.text import degrees, size

Results = dict[str, dict[str, Record]]


def main() -> None:
    args = _arguments()
    peers = {name: PEERS[name] for name in args.peers}
    try:
        results = {
            name: race(workloads.load(name, args.data), peers, args.repeats, args.angle)
            for name in args.workloads
        }
    except PeerFailedError as error:
        raise SystemExit(f"A peer failed:\n{error}") from None
    text = _report(results, args.repeats)
    whole = set(results) == set(workloads.NAMES) and set(_usual_peers(args.angle)) <= set(peers)
    if args.dry_run or not whole or args.angle not in (0, 1):
        print(text)
    elif args.angle:
        publish("peers.md", "one-degree", text)
    else:
        publish("peers.md", "peers", text)


def _arguments() -> argparse.Namespace:
    parser = workloads.paired_parser("peers", __doc__)
    add = parser.add_argument
    add("--peers", nargs="+", choices=PEERS, help="default: not mpi, spark; with --angle, not dask")
    add("--also", nargs="+", choices=PEERS, default=[], help="peers to add to those")
    args = parser.parse_args()
    if args.repeats < 1:
        parser.error("--repeats must be at least 1")
    args.peers = (args.peers or _usual_peers(args.angle)) + args.also
    for name in args.peers:
        if (needs := PEERS[name].optional) and not importlib.util.find_spec(needs[0]):
            parser.error(f"the peer {name} needs: pip install -e '.[{needs[1]}]'")
    return args


def _usual_peers(angle: float) -> list[str]:
    usual = {name: peer for name, peer in PEERS.items() if not peer.optional}
    return [name for name, peer in usual.items() if peer.one_process or not angle]


def _report(results: Results, repeats: int) -> str:
    figures = (
        "seconds",
        "thinwire's time over it",
        "peak memory",
        "worst ratio",
        "worst angle",
        "loopback bytes",
    )
    note = f"Medians of {repeats} paired runs on {cores()} cores."
    if not has_own_loopback():
        note += " The byte counts include whatever else used this machine's loopback."
    headers = ("workload", "method", "settings", *figures)
    return f"{table(headers, _rows(results))}\n\n{note}"


def _rows(results: Results) -> Iterator[tuple[str, ...]]:
    for workload, records in results.items():
        ours = records["thinwire"]
        for record in records.values():
            worst = max(record.ratios)
            yield (
                workload if record is ours else "",
                record.peer.title,
                ", ".join(f"{name}={value}" for name, value in record.settings.items()),
                f"{record.seconds:.3f}",
                "" if record is ours else f"{ours.time_over(record):.2f}",
                size(record.memory),
                f"{worst:.4f}" + ("" if worst <= RATIO else f" (over {RATIO})"),
                degrees(max(record.angles)),
                "-" if record.peer.one_process else size(round(record.bytes)),
            )


if __name__ == "__main__":
    main()
