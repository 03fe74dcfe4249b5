"""The steps of the block iteration at one site, against plain dense arithmetic."""

import numpy as np
import pytest
import scipy.sparse as sp

from tests.support.clusters import handlers_for
from thinwire_common.numerics import linalg
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.wire import codec
from thinwire_server.session import Session
from thinwire_server.steps.low_rank import search


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("grows", [False, True])
def test_a_search_that_began_by_measuring_held_vectors_can_go_on(form, grows):
    rng = np.random.default_rng(0)
    matrix, basis = rng.standard_normal((200, 30)), linalg.orthonormalise(rng.random((7, 30)))
    terms = pb.SearchTerms(capacity=10, columns=30, seed=1)

    def replies(directions):
        session = Session(handlers_for([form(matrix)])[0].site, run=1)
        session.dataset_name = "data"
        session.hold(1, basis[:5])
        first = search.extend(session, pb.Extend(begin=terms, directions=directions))
        if grows:
            search.extend(session, pb.Extend(directions={"value": codec.encode(basis[5:])}))
        step = pb.Correct(coefficients=codec.encode(np.eye(5, 5 + 2 * grows)))
        asked = first, search.correct(session, step), search.correct(session, step)
        return [codec.decode(reply.matrices[0]) for reply in asked]

    measured, residuals, left_over = replies({"value": codec.encode(np.eye(5)), "combines_slot": 1})
    images, spanned = basis[:5] @ matrix.T @ matrix, basis[: 5 + 2 * grows]
    np.testing.assert_allclose(measured, replies({"value": codec.encode(basis[:5])})[0], atol=1e-10)
    np.testing.assert_allclose(measured[:, :5], images @ basis[:5].T, atol=1e-10)
    np.testing.assert_allclose(residuals, linalg.project_out(images, spanned), atol=1e-10)
    np.testing.assert_allclose(left_over, 0, atol=1e-10)
