"""The step that writes a site's scores to its own disk. None of them is in the reply."""

from collections.abc import Iterable
from pathlib import Path
from urllib.parse import quote

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.errors import InputError, RefusedError
from thinwire_common.files import make_folder, written_atomically
from thinwire_common.mentions import opt
from thinwire_common.v1 import scores_pb2 as pb
from thinwire_common.wire import codec
from thinwire_data import csv_file
from thinwire_data.genotypes.calls import Calls
from thinwire_data.genotypes.eigenvec import write_eigenvec
from thinwire_data.projection import Projection, score_names
from thinwire_server.session import Session
from thinwire_server.steps.registry import answers

_MOST_COMPONENTS = 1 << 14


@answers(pb.WriteScores)
def write_scores(session: Session, step: pb.WriteScores) -> pb.ScoresWritten:
    folder, width = _folder(session), session.shard.shape[1]
    weights = codec.decode(step.weights, (None, width)).astype(np.float64)
    offset = codec.decode(step.offset, (1, len(weights))).astype(np.float64)
    shift = codec.decode(step.shift, (1, width))[0] if step.HasField("shift") else np.zeros(width)
    if not len(weights):
        raise InputError("the model has no components")
    limits.check("the number of components", len(weights), _MOST_COMPONENTS)
    projection = Projection(weights, shift.astype(np.float64))
    stem = f"{quote(session.dataset_name, safe='')}-{step.model:08x}"
    if not step.is_partial:
        _write(session, folder / f"{stem}.scores.csv", projection, offset)
        names = [f"{stem}.scores.csv"]
        if step.HasField("norms") and isinstance(calls := session.shard.source, Calls):
            names.append(f"{stem}.eigenvec")
            norms = codec.decode(step.norms, (1, len(weights)))[0]
            with written_atomically(folder / names[1]) as file:
                write_eigenvec(file, calls.people, projection(calls) + offset, norms)
        return pb.ScoresWritten(files=names)
    names = [f"{stem}.partial-scores.csv", f"{stem}.offset.csv"]
    _write(session, folder / names[0], projection, np.zeros_like(offset))
    with written_atomically(folder / names[1]) as file:
        csv_file.write_header(file, score_names(len(weights)))
        csv_file.write_rows(file, [], offset)
    return pb.ScoresWritten(files=names)


def _folder(session: Session) -> Path:
    folder = session.site.output_folder
    if folder is None:
        raise RefusedError(
            f"this site has no folder for scores; start it with serve {opt.output('DIR')}"
        )
    make_folder(folder, "the output folder")
    return folder


def _write(session: Session, path: Path, projection: Projection, offset: Array) -> None:
    if session.share.source is not session.shard.source:
        raise InputError("scores are of the shard as it was loaded, not as a run has placed it")
    share, rows = session.share, session.shard.table.rows
    if isinstance(share.source, Calls):
        parts: Iterable[tuple[int, Array]] = [(0, projection(share.source))]
    else:
        parts = share.map_raw(lambda block, first: (first, projection(block)))
    with written_atomically(path) as file:
        csv_file.write_header(file, ["row"] * (rows is not None) + score_names(offset.shape[1]))
        for start, scores in parts:
            labels = [] if rows is None else [rows[start : start + len(scores)]]
            csv_file.write_rows(file, labels, scores + offset)
