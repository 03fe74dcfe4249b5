"""Scoring at the sites, whose answer is the files that they write."""

import numpy as np
import pandas as pd

from tests.scenarios import Scenario
from thinwire_common.v1.scores_pb2 import ApplyModel
from thinwire_common.wire import codec

GENERATOR = np.random.default_rng(0)
FRAME = pd.DataFrame(GENERATOR.normal(size=(30, 6))).add_prefix("c")
WEIGHTS, SHIFT = GENERATOR.normal(size=(2, 6)), GENERATOR.normal(size=6)
SCORES = (FRAME.to_numpy() - SHIFT) @ WEIGHTS.T
TASK = ApplyModel(
    weights=codec.encode(WEIGHTS),
    shift=codec.encode(SHIFT),
    columns=codec.encode_labels(list(FRAME)),
)


def stacked(_):
    return [FRAME[:10], FRAME[10:20].iloc[:, ::-1], FRAME[20:]]


def side_by_side(_):
    return [FRAME.iloc[:, 4:], FRAME.iloc[:, :2], FRAME.iloc[:, 2:4]]


def check_report(result):
    assert [len(site["files"]) for site in result.run.written] == [1 + result.run.partial] * 3


def read(folder, ending):
    (path,) = folder.glob(f"*{ending}")
    return pd.read_csv(path).to_numpy()[:, -2:].astype(float)


def check_scores(folders):
    np.testing.assert_allclose(np.vstack([read(f, ".scores.csv") for f in folders]), SCORES, 1e-6)
    assert [len(list(folder.iterdir())) for folder in folders] == [1] * 3


def check_partial_scores(folders):
    total = sum(read(folder, ".partial-scores.csv") for folder in folders)
    np.testing.assert_allclose(total + read(folders[0], ".offset.csv"), SCORES, atol=1e-6)
    assert [len(list(folder.iterdir())) for folder in folders] == [2] * 3


SCENARIOS = [
    Scenario("scores-rows", "rows", TASK, stacked, check_report, check_files=check_scores),
    Scenario(
        "scores-columns",
        "columns",
        TASK,
        side_by_side,
        check_report,
        check_files=check_partial_scores,
    ),
]
