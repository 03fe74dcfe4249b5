"""Kernel PCA that sends no rows: every server maps its rows to the same random features, and any
of the PCA protocols runs on those. It costs what a PCA of an n x size matrix costs."""

import dataclasses

from thinwire_common.errors import InputError
from thinwire_common.mentions import opt
from thinwire_common.methods.kernels.features import check_features
from thinwire_common.v1 import kernels_pb2 as pb
from thinwire_common.v1.core_steps_pb2 import Description, Done
from thinwire_coordinator.protocols.kernels import advice
from thinwire_coordinator.protocols.kernels.inputs import prepare
from thinwire_coordinator.protocols.layout import Layout
from thinwire_coordinator.protocols.low_rank.model import keep_model
from thinwire_coordinator.protocols.low_rank.task import check, decompose
from thinwire_coordinator.protocols.rounds import Conversation, Outcome, Run

_NAME = "kernel-pca"
# However exact the PCA, these only estimate the kernel's own.
_OF_THE_FEATURES = ("singular_values", "explained_variance", "explained_variance_ratio")


def conduct(run: Run, task: pb.FeaturePcaTask) -> Conversation[Outcome]:
    check_features(task.kernel, task.features)
    check(task.pca, "rows", run.spec.max_bytes)
    if not task.pca.centre or task.pca.scale or task.pca.plan_only:
        raise InputError("random features go with a PCA that is centred, unscaled and not a plan")
    if task.pca.HasField("start"):
        raise InputError(
            f"{opt.start} takes a model of the columns, so it does not go with {opt.features}"
        )
    if task.pca.k > task.features.size:
        raise InputError(f"{opt.k} = {task.pca.k} is too large for {task.features.size:,} features")
    inputs = yield from prepare(run, task.kernel, task.features)
    step = pb.MapToFeatures(kernel=inputs.kernel, features=task.features, seed=run.spec.seed)
    yield from run.ask("features", step, Done)
    layout = _of_features(inputs.layout, task.features.size)
    run.columns, run.column_spans = task.features.size, layout.column_spans
    pca = yield from decompose(run, layout, task.pca)
    # Under its own name: no server may take these components for a PCA of its own columns.
    model = yield from keep_model(pca, name=_NAME, extra=inputs.arrays())
    arrays = {name: model[name] for name in ("components", "singular_values", "mean")}
    pca.tell_of_shortfall()
    advice.note_narrow_kernel(run, inputs, model["mean"])
    advice.note_approximate(run, inputs, task.features.size)
    facts = pca.facts | inputs.facts(task.features) | {"revealed_rows": 0}
    facts["estimates"] = list(dict.fromkeys([*pca.facts["estimates"], *_OF_THE_FEATURES]))
    return Outcome(_NAME, arrays | inputs.arrays(), inputs.layout.labels, facts)


def _of_features(layout: Layout, size: int) -> Layout:
    sites = [
        Description(
            rows=site.rows,
            columns=size,
            stored=site.rows * size,
            busy_columns=size,
            withholds_raw=site.withholds_raw,
            revision=site.revision,
            shipping_bytes=site.shipping_bytes,
            packed_bytes=site.packed_bytes,
        )
        for site in layout.sites
    ]
    spans = [slice(0, size)] * len(sites)
    shape = layout.shape[0], size
    return dataclasses.replace(layout, sites=sites, shape=shape, column_spans=spans, columns=None)
