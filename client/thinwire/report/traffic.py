"""The report's section on bytes."""

from collections import Counter
from collections.abc import Mapping

from thinwire.report import charts
from thinwire.report.markup import Html, caption, section, table, tag
from thinwire.runs.result import RunReport
from thinwire.text import size

_MOST_ROUNDS = 30

# Bytes by (round, server).
Counts = Mapping[tuple[str, str], int]


def traffic(run: RunReport) -> Html:
    up, down = _counts(run, "up"), _counts(run, "down")
    rounds, servers = (list(dict.fromkeys(key[side] for key in up)) for side in (0, 1))
    cells = [
        [name, *(f"{up[name, s]:,} ↑ {down[name, s]:,} ↓" for s in servers)] for name in rounds
    ]
    return section(
        "Bytes on the wire",
        tag("p", _summary(run)),
        caption(charts.legend(("up, to the coordinator", "down, to the servers"))),
        _totals("round", rounds, 0, up, down),
        _totals("server", servers, 1, up, down),
        tag(
            "details",
            tag("summary", "Each round at each server, in bytes"),
            table(["round", *servers], cells, "numbers"),
        ),
    )


def _summary(run: RunReport) -> str:
    total = run.bytes
    text = f"{total.total:,} bytes in {len(run.rounds):,} rounds, {size(total.setup)} of it set-up."
    if shipping := getattr(run, "shipping_bytes", None):
        verdict = ", which is less: sketches win as the data grows" * (shipping < total.total)
        text += f" Shipping the compressed shards would take about {size(shipping)}{verdict}."
    return text


def _counts(run: RunReport, way: str) -> Counts:
    """A long run's rounds are grouped by name."""
    rounds, counts = run.rounds, Counter[tuple[str, str]]()
    repeats = Counter(round_.name for round_ in rounds)
    for number, round_ in enumerate(rounds, 1):
        name = f"{number}. {round_.name}"
        if len(rounds) > _MOST_ROUNDS:
            name = round_.name + f" (x{repeats[round_.name]})" * (repeats[round_.name] > 1)
        for server in round_.servers:
            counts[name, server.name] += getattr(server, way)
    return counts


def _totals(title: str, names: list[str], side: int, up: Counts, down: Counts) -> Html:
    sums = [
        [sum(count for key, count in way.items() if key[side] == name) for way in (up, down)]
        for name in names
    ]
    most = max(map(sum, sums), default=0) or 1
    rows = [
        (name, charts.stacked_bar(sent / most, received / most), size(sent), size(received))
        for name, (sent, received) in zip(names, sums, strict=True)
    ]
    return table((title, "", "up", "down"), rows, "numbers traffic")
