"""Separable NMF in one pass (Benson, Lee, Rajwa and Gleich, as in Gittens' talk). Rows only.

    up    R_t, the triangular factor of A_t, and the column sums
    down  the k indices

A = Q R keeps every length and angle between columns, so the columns W = A[:, K] and the H >= 0
that minimises ||A - W H|| are found from R alone, and the residual is exact.
Cost: s d (d + 3) / 2 numbers.
"""

import numpy as np

from thinwire_common.numerics import linalg
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Matrices
from thinwire_coordinator.protocols.outcomes import keep
from thinwire_coordinator.protocols.replies import matrices
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run
from thinwire_coordinator.protocols.selection import ending, extreme_columns
from thinwire_coordinator.protocols.setup.layout import lay_out, require_partition


def conduct(run: Run, task: pb.NmfTask) -> Conversation[Outcome]:
    require_partition(run, "nmf", "rows")
    layout = yield from lay_out(run)
    d = layout.shape[1]
    ending.check_count("k", task.k, d, "columns")
    step = pb.NonNegativeTriangle()
    replies = yield from ending.ask_holders(run, layout, "triangles", step, Matrices)
    triangle, sums = np.zeros((0, d)), np.zeros(d)
    for reply in replies.values():
        own, own_sums = matrices(reply, (None, d), (1, d))
        triangle = linalg.triangular(np.concatenate([triangle, own]))
        sums += own_sums[0]
    tail = linalg.energy(np.linalg.svd(triangle, compute_uv=False)[task.k :])
    best = extreme_columns.factorise(triangle, sums, task.k, tail)
    yield from keep(run, "nmf", {"columns": best.columns})
    facts = {"k": task.k} | ending.error_facts(best.residual, linalg.energy(triangle), tail)
    return ending.column_outcome("nmf", layout, best.columns, {"H": best.weights}, facts)
