"""What a site lets out, and its record of that."""

import gzip
import json

import numpy as np
import pandas as pd
import pytest

from tests.support import FIXTURES
from tests.support import rig as faults
from tests.support.clusters import handlers_for, run
from tests.support.rig import PIECES, TASK, Rig
from thinwire_common.errors import InputError, RefusedError
from thinwire_common.v1 import core_steps_pb2 as steps
from thinwire_common.v1 import server_pb2 as pb
from thinwire_common.v1.low_rank_pb2 import LowRankTask
from thinwire_common.wire import envelope, framing
from thinwire_data.table import Corpus
from thinwire_server.audit import AuditLog
from thinwire_server.handler import Handler


def ask(handler, step, sequence=0):
    request = envelope.wrap(step, pb.Request(run=1, sequence=sequence))
    return framing.join(handler.step(framing.split(request, pb.RequestFrame)), pb.Reply)


def audited(pieces, path, **terms):
    first, *others = handlers_for(pieces, **terms)
    return [Handler(first.site, AuditLog(path)), *others]


def lines(path):
    return [json.loads(line) for line in path.read_text().splitlines()]


def test_a_site_with_too_few_rows_answers_nothing():
    pieces = [PIECES[0], PIECES[1][:29]]
    assert run(pieces, "rows", TASK, min_rows=29).run.shape == [59, 12]
    with pytest.raises(RefusedError, match=r"site2.*30 rows or more"):
        run(pieces, "rows", TASK, min_rows=30)
    (handler,) = handlers_for(pieces[1:], min_rows=30)
    assert ask(handler, steps.Open(dataset="data")).failure.kind == pb.Failure.KIND_REFUSED
    assert ask(handler, steps.ListColumns(), 1).WhichOneof("family") is None
    assert handler.inventory().datasets[0].rows == 0


def test_rows_left_out_by_matching_do_not_count():
    tables = [
        pd.DataFrame(PIECES[n][:, :2], [f"id{i + 25 * n}" for i in range(30)], [f"a{n}", f"b{n}"])
        for n in (0, 1)
    ]
    task = LowRankTask(k=1, eps=0.1)
    assert run(tables, "columns", task, match="intersection", min_rows=5).run.shape == [5, 4]
    with pytest.raises(RefusedError, match="6 rows or more"):
        run(tables, "columns", task, match="intersection", min_rows=6)


def test_a_text_counts_its_lines_and_may_not_change(tmp_path):
    paths = [tmp_path / "a.txt", tmp_path / "b.txt.gz"]
    paths[0].write_text("one\n\ntwo\n")
    paths[1].write_bytes(gzip.compress(b"three\n"))
    enough, short = (handlers_for([Corpus(paths, "text")], min_rows=n)[0] for n in (3, 4))
    assert ask(short, steps.Open(dataset="data")).failure.kind == pb.Failure.KIND_REFUSED
    assert not ask(enough, steps.Open(dataset="data")).HasField("failure")
    paths[0].write_text("one\n\ntwo\nmore\n")
    assert "changed on disk" in ask(enough, steps.Close(), 1).failure.message


def test_raw_rows_are_withheld_or_else_recorded(tmp_path):
    pieces = [PIECES[0][:3], PIECES[1]]
    with Rig(audited(pieces, tmp_path / "open")) as rig:
        rig.run()
    assert any("every row" in what for line in lines(tmp_path / "open") for what in line["raw"])
    refused = pytest.raises(RefusedError, match="withholds raw")
    with Rig(audited(pieces, tmp_path / "shut", withholds_raw=True)) as rig, refused:
        rig.run()
    assert not any(line["raw"] for line in lines(tmp_path / "shut"))


def test_the_audit_log_accounts_for_every_byte_that_left(tmp_path):
    path = tmp_path / "audit.jsonl"
    with Rig(audited(PIECES, path), {(2, 0): [faults.corrupt_reply]}) as rig:
        result = rig.run()
    entries = lines(path)
    assert sum(e["bytes"] for e in entries) == sum(r.servers[0].up for r in result.run.rounds)
    assert {(e["version"], e["run"], e["dataset"]) for e in entries} == {
        (1, result.run.run_id, "data")
    }
    assert entries[2]["sha256"] == entries[3]["sha256"] != entries[4]["sha256"]
    assert any(12 in shape for e in entries for shape in e["matrices"])


def test_the_audit_log_keeps_the_keys_of_format_version_1(tmp_path):
    (handler,) = audited([np.eye(2)], tmp_path / "audit")
    ask(handler, steps.Open(dataset="absent"))
    (now,) = lines(tmp_path / "audit")
    (then,) = lines(FIXTURES / "audit_v1.jsonl")
    assert {key: type(now[key]) for key in then} == {key: type(then[key]) for key in then}


def test_a_requests_text_cannot_forge_a_line(tmp_path):
    (handler,) = audited([np.eye(2)], tmp_path / "audit")
    ask(handler, steps.Open(dataset='x"}\n{"forged": "\u2028'))
    (entry,) = lines(tmp_path / "audit")
    assert entry["outcome"] == "input" and "forged" not in entry


def test_nothing_leaves_a_site_that_cannot_record_it(tmp_path):
    path = tmp_path / "audit"
    handlers = audited(PIECES, path)
    path.unlink()
    path.mkdir()
    with Rig(handlers) as rig, pytest.raises(RefusedError, match=r"site1.*audit log"):
        rig.run()
    with pytest.raises(InputError, match="cannot write the audit log"):
        AuditLog(path)
