"""Moments and correlations from start to finish: check, weigh, sample until sure, report."""

import math
from typing import Any

import numpy as np

from thinwire_common.errors import InputError, LimitError, RefusedError
from thinwire_common.mentions import opt
from thinwire_common.methods.counts import count_functions
from thinwire_common.methods.counts.tuple_rules import check_rule
from thinwire_common.v1 import frequency_pb2 as pb
from thinwire_common.v1.coordinator_pb2 import MATCH_INTERSECTION, MATCH_UNION
from thinwire_common.v1.core_steps_pb2 import Close, Description, Done
from thinwire_common.wire import key_sets
from thinwire_coordinator.protocols.frequency import refined
from thinwire_coordinator.protocols.frequency.interval import Batch, Evidence
from thinwire_coordinator.protocols.frequency.ledger import Ledger
from thinwire_coordinator.protocols.layout import cost_of_shipping
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run
from thinwire_coordinator.protocols.setup.layout import lay_out, open_dataset, require_partition
from thinwire_coordinator.protocols.setup.matching import with_data

PROTOCOLS = ("auto", "basic", "refined")
# Screening seldom pays: see benchmarks/frequency_protocols.py.
_CHEAPEST = "basic"

_LEAST_EPS = 1e-6
_FIRST_DRAWS_TIMES_EPS = 20
_MOST_FIRST_DRAWS = 4096
_MOST_GROWTH = 4
# Bounds the coordinator's table of keys by servers.
_MOST_COUNTS = 1 << 24
# Under a byte budget: what a server's messages cost in a batch and in closing, whatever they hold,
# and a guess at a key and its count until that has been measured.
_FIXED_BYTES = 400
_KEY_BYTES = 64


def conduct(run: Run, task: pb.MomentsTask | pb.CorrelationsTask) -> Conversation[Outcome]:
    function = check_goal(task.goal)
    step = pb.WeighCounts(function=task.goal.function, signature=function.signature())
    if isinstance(task, pb.MomentsTask):
        name = "moments"
        sites, width, facts = yield from _open_counts(run)
    else:
        name = "correlations"
        sites, width, facts = yield from _open_rows(run, task.tuples)
        step.tuples.CopyFrom(task.tuples)
    steps = dict.fromkeys(with_data(sites), step)
    weighed = yield from run.ask_some("weigh", steps, pb.CountsWeight)
    log_weights = [weighed[t].log_weight if t in weighed else -math.inf for t in range(len(sites))]
    ledger = Ledger(run, function, width, log_weights)
    facts |= yield from _estimate(ledger, task.goal, sites)
    yield from run.ask("close", Close(), Done, last=True)
    shipping = sum(map(cost_of_shipping, sites)) + sum(r.key_bytes for r in weighed.values())
    facts |= {"shipping_bytes": shipping, "shipping_is_cheaper": shipping < run.spent}
    kept = ("estimate", "interval", "log10_estimate")
    arrays = {key: np.array(facts[key], np.float64) for key in kept}
    return Outcome(name, {k: v for k, v in arrays.items() if np.isfinite(v).all()}, facts=facts)


def check_goal(goal: pb.SumGoal) -> count_functions.CountFunction:
    if not _LEAST_EPS <= goal.eps < 1:
        raise InputError(f"eps must be at least {_LEAST_EPS:g} and below 1, not {goal.eps:g}")
    if not 0 < goal.confidence < 1:
        raise InputError(
            f"confidence must lie between 0 and 1, as 0.95 does, not {goal.confidence:g}"
        )
    if goal.protocol not in PROTOCOLS:
        raise InputError(f"protocol is one of {', '.join(PROTOCOLS)}, not {goal.protocol!r}")
    return count_functions.resolve(goal.function)


_Opened = tuple[list[Description], int, dict[str, Any]]


def _open_counts(run: Run) -> Conversation[_Opened]:
    require_partition(run, "moments", "sum")
    if run.spec.match == MATCH_INTERSECTION:
        raise InputError(
            f"moments counts every key of every site; {opt.match('intersection')} does not apply"
        )
    sites = yield from open_dataset(run)
    for name, site in zip(run.servers, sites, strict=True):
        if site.is_corpus or (site.rows and site.columns > 1):
            held = "text" if site.is_corpus else f"a {site.rows:,} x {site.columns:,} matrix"
            raise InputError(
                f"server {name} holds {held}; moments needs one column of counts, or key,count "
                f"records read with {opt.format('counts')}"
            )
    holders = {name: site for name, site in zip(run.servers, sites, strict=True) if site.rows}
    keyed = [name for name, site in holders.items() if site.rows_fingerprint]
    bare = {site.rows: name for name, site in holders.items() if not site.rows_fingerprint}
    if keyed and bare:
        raise InputError(
            f"server {keyed[0]} has keys and server {bare[min(bare)]} a bare vector, so their "
            "counts cannot be matched; give keys at every site or at none"
        )
    if len(bare) > 1 and run.spec.match != MATCH_UNION:
        raise InputError(
            f"server {bare[min(bare)]} has {min(bare):,} counts and server {bare[max(bare)]} has "
            f"{max(bare):,}; {opt.match('union')} pads the shorter vectors with zeros"
        )
    return sites, key_sets.TEXT if keyed else 1, {"partition": "sum"}


def _open_rows(run: Run, rule: pb.TupleRule) -> Conversation[_Opened]:
    require_partition(run, "correlations", "rows")
    check_rule(rule.size, rule.combine)
    layout = yield from lay_out(run)
    if rule.size > layout.shape[1]:
        raise InputError(f"k is {rule.size}, but there are only {layout.shape[1]} columns")
    return layout.sites, rule.size, layout.facts() | {"k": rule.size, "combine": rule.combine}


def _estimate(
    ledger: Ledger, goal: pb.SumGoal, sites: list[Description]
) -> Conversation[dict[str, Any]]:
    run, batches = ledger.run, list[Batch]()
    protocol = _CHEAPEST if goal.protocol == "auto" else goal.protocol
    bytes_a_draw, screened = float(_KEY_BYTES * len(sites)), 0
    while not (evidence := _evidence(ledger, batches, goal)).is_enough():
        _require_consent(run, sites)
        affordable = (run.remaining - _FIXED_BYTES * len(sites)) / (2 * bytes_a_draw)
        if affordable < 1:
            if not batches:
                raise LimitError(
                    f"the byte budget ({opt.max_bytes}) is too small for a single draw"
                )
            break
        draws = int(min(_batch_size(ledger, evidence, goal.eps), affordable))
        spent, keys = run.spent, ledger.keys_sent
        if (
            protocol == "refined"
            and batches
            and refined.should_screen(ledger, batches[-1], goal.eps)
        ):
            batches.append((yield from refined.sample(ledger, draws, goal.eps)))
            screened += draws
        else:
            batches.append((yield from ledger.sample(draws)))
        bytes_a_draw = (run.spent - spent) / (ledger.keys_sent - keys)
    return _figures(evidence) | {
        "function": goal.function,
        "eps": goal.eps,
        "confidence": goal.confidence,
        "protocol": protocol,
        "draws": ledger.draws,
        "screened_draws": screened,
        "keys_sent": ledger.keys_sent,
    }


def _evidence(ledger: Ledger, batches: list[Batch], goal: pb.SumGoal) -> Evidence:
    state = ledger.log_settled, ledger.log_rest, ledger.log_gains
    return Evidence(batches, *state, goal.eps, goal.confidence)


def _batch_size(ledger: Ledger, evidence: Evidence, eps: float) -> int:
    if ledger.draws:
        size = min(max(evidence.draws_wanted(), ledger.draws / 4), _MOST_GROWTH * ledger.draws)
    else:
        size = min(_FIRST_DRAWS_TIMES_EPS / eps, _MOST_FIRST_DRAWS)
    return min(math.ceil(size), key_sets.MOST_DRAWS, _MOST_COUNTS // len(ledger.run.servers))


def _require_consent(run: Run, sites: list[Description]) -> None:
    """Checked before any site is asked, so that none gives up keys to a run that must fail."""
    for name, site in zip(run.servers, sites, strict=True):
        if site.withholds_raw and site.rows:
            raise RefusedError(
                f"server {name} withholds raw data, and this task would send sampled keys and "
                "their counts across the wire"
            )


def _figures(evidence: Evidence) -> dict[str, Any]:
    estimate, interval = evidence.log_estimate(), evidence.log_interval()
    return {
        "estimate": _plain(estimate),
        "interval": [_plain(end) for end in interval],
        "log10_estimate": _log10(estimate),
        "log10_interval": [_log10(end) for end in interval],
        "eps_reached": evidence.is_enough(),
    }


def _plain(log: float) -> float | None:
    """None outside a double's range. The last digits are noise from the logarithms."""
    return None if math.isfinite(log) and abs(log) > 708 else float(f"{math.exp(log):.13g}")


def _log10(log: float) -> float | None:
    return log / math.log(10) if math.isfinite(log) else None
