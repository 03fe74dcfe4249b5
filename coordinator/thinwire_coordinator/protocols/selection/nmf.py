"""Separable NMF: the k columns W = A[:, K], and the H >= 0 that minimises ||A - W H||. Rows only.

Both depend only on the inner products between columns, which each site gives in its own way:

    a tall share   R_t, the triangular factor of A_t, and the column sums: d (d + 3) / 2 numbers
    a few rows     the rows themselves, which the products of a search would span anyway
    any other      its products with a few candidate columns: see `separable.products`

With no site of the last kind this is the one pass of Benson, Lee, Rajwa and Gleich, as in Gittens'
talk. The residual is measured either way, and the k largest columns are always among the choices.
"""

import math

import numpy as np

from thinwire_common import limits
from thinwire_common.arrays import Array
from thinwire_common.mentions import opt
from thinwire_common.numerics import linalg
from thinwire_common.v1 import selection_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Description, Matrices
from thinwire_common.wire import handshake
from thinwire_coordinator.protocols.layout import Layout, cost_of_shipping
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run, matrices, only_matrix
from thinwire_coordinator.protocols.selection import ending
from thinwire_coordinator.protocols.selection.separable import extreme_columns, products
from thinwire_coordinator.protocols.setup.layout import lay_out, require_partition

_EXACT_BYTES = 7.5
# A triangle is sent if it costs at most this part of shipping, or less than a search's headers.
_TRIANGLE_PART, _SMALL_BYTES = 0.5, 500
# Past this the coordinator's work on a triangle, which grows as d^3, takes minutes.
_WIDEST_TRIANGLE = 2048

_Factor = pb.NonNegativeTriangle | pb.FetchRows


def conduct(run: Run, task: pb.NmfTask) -> Conversation[Outcome]:
    require_partition(run, "nmf", "rows")
    layout = yield from lay_out(run)
    k, d = task.k, layout.shape[1]
    ending.check_count(opt.k, k, d, "columns")
    steps = {index: _factor_step(layout.sites[index], k, d) for index in layout.holders}
    held, sums = yield from _factors(run, layout, steps)
    if asked := [index for index, step in steps.items() if step is None]:
        found = yield from products.search(run, layout, k, asked, held, sums)
        best, energy, tail = found.factors, found.energy, found.tail
    else:
        tail = linalg.energy(np.linalg.svd(held, compute_uv=False)[k:])
        best, energy = extreme_columns.factorise(held, sums, k, tail), linalg.energy(held)
    yield from run.keep("nmf", {"columns": best.columns})
    facts: dict[str, object] = {"k": k, "general": False, "estimates": ["svd_error"] * bool(asked)}
    fetched = [index for index, step in steps.items() if isinstance(step, pb.FetchRows)]
    facts["revealed_rows"] = int(layout.counts[fetched].sum())
    facts |= ending.error_facts(best.residual, energy) | {"svd_error": math.sqrt(tail)}
    return ending.column_outcome("nmf", layout, best.columns, {"H": best.weights}, facts)


def _factor_step(site: Description, k: int, d: int) -> _Factor | None:
    """None for a site that is to answer with products."""
    if site.revision < handshake.COLUMN_PRODUCTS:
        return pb.NonNegativeTriangle()
    if site.rows <= d:
        are_few = limits.most_directions(site.rows) < min(products.CANDIDATES_A_COLUMN * k, d)
        return pb.FetchRows(refuse_negative=True) if are_few and not site.withholds_raw else None
    allowed = max(_TRIANGLE_PART * cost_of_shipping(site), _SMALL_BYTES)
    is_cheap = _EXACT_BYTES * d * (d + 3) / 2 <= allowed and d <= _WIDEST_TRIANGLE
    return pb.NonNegativeTriangle() if is_cheap else None


def _factors(
    run: Run, layout: Layout, steps: dict[int, _Factor | None]
) -> Conversation[tuple[Array, Array]]:
    """A matrix with the inner products of the shares that send a factor, and their column sums."""
    d = layout.shape[1]
    held, sums = np.zeros((0, d)), np.zeros(d)
    sent = {index: step for index, step in steps.items() if step is not None}
    if not sent:
        return held, sums
    for index, reply in (yield from run.ask_some("factors", sent, Matrices)).items():
        if isinstance(sent[index], pb.FetchRows):
            own = only_matrix(reply, (layout.sites[index].rows, d)).astype(np.float64)
            sums += own.sum(axis=0)
        else:
            own, own_sums = matrices(reply, (None, d), (1, d))
            sums += own_sums[0]
        held = np.concatenate([held, own])
        held = linalg.triangular(held) if len(held) > d else held
    return held, sums
