"""What a site reports of candidate components, against plain dense arithmetic."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy import stats

from tests.support.clusters import handlers_for
from tests.support.matrices import with_spectrum
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_server.session import Session
from thinwire_server.steps.low_rank import coreset, examine, factorise, tail_bound


def session_on(matrix):
    session = Session(handlers_for([matrix])[0].site, run=1)
    session.dataset_name = "data"
    return session


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize(("exact", "unit"), [(True, 1), (False, 1), (False, 1e9)])
def test_the_cross_terms_are_those_of_what_was_dropped_and_rounded(form, exact, unit, monkeypatch):
    monkeypatch.setattr(examine, "_coarse", codec.encode)
    rng = np.random.default_rng(0)
    matrix = unit * with_spectrum(rng, 2000, 300, np.arange(1, 301) ** -0.5)
    session = session_on(form(matrix))
    survey = pb.Survey(rank=3, directions=9, passes=2, exact=exact, seed=5, fold_rows=400)
    assert coreset.survey(session, survey).is_exact == exact
    asked = pb.Coreset(directions=5, rounding={"errors": [0.01 * unit]})
    sent = codec.decode(coreset.coreset(session, asked).correction)
    basis = linalg.orthonormalise(sent[:3] + 0.01 * unit * rng.standard_normal((3, 300)))
    step = pb.Examine(
        basis={"value": codec.encode(basis)}, with_cross=True, failure_probability=0.1
    )
    evidence = examine.examine(session, step)

    probes = linalg.project_out(tail_bound.probes(5, 300), basis) / tail_bound.PROBES**0.5
    rows = session.recall(coreset.Surveyed).factors.rows[:5]
    for reported, gram in (
        (evidence.dropped_cross, matrix.T @ matrix - rows.T @ rows),
        (evidence.rounding_cross, rows.T @ rows - sent.T @ sent),
    ):
        expected = basis @ gram @ probes.T
        np.testing.assert_allclose(
            codec.decode(reported), expected, atol=1e-3 * abs(expected).max()
        )


def test_the_probes_are_independent_and_normal():
    probes = tail_bound.probes(1, 20_001)
    assert stats.kstest(probes.ravel(), "norm").statistic < 0.005
    together = np.corrcoef([*probes[:, 1:], *probes[:, :-1], *tail_bound.probes(2, 20_000)])
    assert np.abs(together - np.eye(len(together))).max() < 0.04


@pytest.mark.parametrize("rows", [40, 43, 59])
def test_a_presketch_takes_each_row_once_and_keeps_inner_products_on_average(rows):
    share = session_on(np.eye(rows)).share
    presketches = [
        factorise._presketch(share, pb.Survey(fold_rows=10, seed=seed), np.float32)
        for seed in range(300)
    ]
    assert all(
        len(sketch) >= 10 and np.all(np.abs(sketch).sum(axis=0) == 1) for sketch in presketches
    )
    grams = np.array([sketch.T @ sketch for sketch in presketches]) - np.eye(rows)
    assert np.abs(grams.mean(axis=0)).max() < 0.09
    assert np.abs(grams).mean(axis=0).max() < 0.18  # two rows meet one time in ten at most
