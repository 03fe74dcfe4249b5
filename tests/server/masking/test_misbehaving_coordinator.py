"""A site's conditions hold against a coordinator that sends what it should not."""

import dataclasses
import json

import numpy as np
import pandas as pd
import pytest
from cryptography import x509

from tests.support import pki
from tests.support.clusters import handlers_for
from tests.support.masks import (
    WHOLE_NUMBERS,
    Line,
    guarded_handlers,
    identity,
    in_place,
    keyed_lines,
    names_of,
    spectrum,
)
from thinwire_common.errors import InputError, RefusedError
from thinwire_common.net import tls
from thinwire_common.net.authority import Authority, save_identity
from thinwire_common.numerics import sketch
from thinwire_common.v1 import core_steps_pb2 as pb
from thinwire_common.v1 import masks_pb2 as masks
from thinwire_common.v1.server_pb2 import Request
from thinwire_common.wire import codec
from thinwire_common.wire.masks import norms, terms, words
from thinwire_common.wire.masks.keys import RunKey
from thinwire_coordinator.protocols.products import side
from thinwire_data.sums import released
from thinwire_server.audit import AuditLog
from thinwire_server.handler import Handler
from thinwire_server.masking.conditions import MaskConditions
from thinwire_server.steps.exposure import DECLARED

PIECES = np.split(spectrum(80, 6), 4)
NAMES = names_of(PIECES)
AUTHORITY = Authority.create()
FORM = masks.TermForm(step_exponents=[-160], bits=bytes([48]), secret_dither=True)
MASKING = masks.Masking(forms=[FORM])
STEPS = {
    field.message_type.name: field.message_type._concrete_class
    for family in Request.DESCRIPTOR.oneofs_by_name["family"].fields
    for field in family.message_type.fields
}


@pytest.fixture
def sites():
    return guarded_handlers(PIECES, AUTHORITY)


def offered(sites, run=1, **terms):
    lines = [Line(handler, run) for handler in sites]
    return lines, [line.offer(NAMES, index, **terms) for index, line in enumerate(lines)]


def gram(vectors):
    return pb.Multiply(products=[pb.Product(gram=True, right=side(None, codec.encode(vectors)))])


def summed(lines, steps):
    """The sum of the sites' replies, or None if it is noise."""
    replies = [
        line.send(step, MASKING).matrices[0] for line, step in zip(lines, steps, strict=True)
    ]
    total = terms.Total(FORM, (replies[0].rows, replies[0].columns), len(lines))
    total.add(replies, FORM)
    return None if total.missing.all() else total.values()


def test_sites_that_are_asked_alike_give_the_sum(sites):
    whole = np.concatenate(PIECES)
    found = summed(keyed_lines(sites), [gram(np.eye(2, 6))] * 4)
    np.testing.assert_allclose(found, (whole.T @ whole)[:2], atol=1e-5)


def test_a_substituted_key_is_refused(sites):
    lines, offers = offered(sites)
    offers[2].public_key = RunKey().public
    with pytest.raises(RefusedError, match="site3 did not sign this key"):
        lines[0].agree(offers[1:])


def test_a_key_without_its_signature_is_refused(sites):
    lines, offers = offered(sites)
    with pytest.raises(RefusedError, match="site2 is not signed"):
        lines[0].agree([masks.KeyOffer(public_key=RunKey().public), *offers[2:]])


@pytest.mark.parametrize("other", [{"run": 2}, {"task": b"other"}, {"partition": "sum"}])
def test_a_key_from_another_run_is_refused(sites, other):
    _, elsewhere = offered(sites, **other)
    lines, offers = offered(sites)
    with pytest.raises(RefusedError, match="site2 did not sign this key for this run"):
        lines[0].agree([elsewhere[1], *offers[2:]])


@pytest.mark.parametrize(
    ("signer", "complaint"),
    [
        (lambda: identity(Authority.create(), "site2"), "does not vouch"),
        (lambda: identity(AUTHORITY, "site2", "coordinator"), "is a coordinator's"),
        (lambda: identity(AUTHORITY, "site2", days=-1), "does not vouch"),
    ],
)
def test_only_a_server_of_the_authority_can_sign(sites, signer, complaint):
    sites[1] = Handler(dataclasses.replace(sites[1].site, masks=MaskConditions(identity=signer())))
    lines, offers = offered(sites)
    with pytest.raises(RefusedError, match=complaint):
        lines[0].agree(offers[1:])


def test_a_revoked_site_cannot_sign(sites, tmp_path):
    save_identity(identity(AUTHORITY, "site1"), tmp_path)
    conditions = MaskConditions(identity=tls.load_identity(tmp_path, "server"))
    sites[0] = Handler(dataclasses.replace(sites[0].site, masks=conditions))
    lines, offers = offered(sites)
    signer = x509.load_der_x509_certificate(offers[2].certificates[0])
    issuer = pki.Issued(AUTHORITY.certificate, AUTHORITY.key)
    (tmp_path / "ca.crl").write_bytes(pki.revocation_list(issuer, pki.Issued(signer, None)))
    with pytest.raises(RefusedError, match="the certificate of site3 is revoked"):
        lines[0].agree(offers[1:])


def test_one_site_cannot_stand_for_another(sites):
    lines, offers = offered(sites)
    with pytest.raises(RefusedError, match="site2 comes with the certificate of site3"):
        lines[0].agree([offers[2], *offers[2:]])


@pytest.mark.parametrize("names", [NAMES[:3], [*NAMES, "site5"], [*NAMES[:3], "site5"]])
def test_any_other_list_of_sites_is_refused(sites, names):
    with pytest.raises(RefusedError, match="summed only with site2, site3, site4"):
        Line(sites[0]).offer(names, 0)


def test_fewer_keys_than_sites_are_refused(sites):
    lines, offers = offered(sites)
    with pytest.raises(RefusedError, match="3 keys came for 4 sites"):
        lines[0].agree(offers[1:3])


def test_two_sites_are_refused_even_without_terms():
    with pytest.raises(RefusedError, match="at least 3 sites"):
        Line(handlers_for(PIECES)[0]).offer(NAMES[:2], 0)


def test_empty_sites_do_not_count():
    with pytest.raises(RefusedError, match="at least 3 sites that hold data, and this has 2"):
        keyed_lines(guarded_handlers([*PIECES[:2], PIECES[2][:0], PIECES[3][:0]]))


def test_a_key_of_small_order_is_refused():
    lines, offers = offered(handlers_for(PIECES))
    with pytest.raises(RefusedError, match="not a usable one"):
        lines[0].agree([masks.KeyOffer(public_key=bytes(32)), *offers[2:]])


def test_a_number_is_answered_once(sites):
    line = keyed_lines(sites)[0]
    first = line.send(gram(np.eye(1, 6)), MASKING)
    line.sequence -= 1
    assert line.send(gram(np.eye(1, 6)), MASKING) == first
    line.sequence -= 1
    with pytest.raises(RefusedError, match="was another one before"):
        line.send(gram(2 * np.eye(1, 6)), MASKING)


def test_no_mask_is_used_twice(sites):
    """The same term comes under another mask in each matrix, request and replay of the run."""
    twice = pb.Multiply(products=[*gram(np.eye(1, 6)).products] * 2)
    both, seen = masks.Masking(forms=[FORM] * 2), []
    for _ in range(2):
        line = keyed_lines(sites)[0]
        for step in (twice, twice, masks.Resend()):
            seen += [matrix.masked for matrix in line.send(step, both).matrices]
    assert len({own.words for own in seen}) == len({own.checksums[0] for own in seen}) == 12


def test_keys_are_offered_and_agreed_once(sites):
    lines, offers = offered(sites)
    lines[0].agree(offers[1:])
    with pytest.raises(RefusedError, match="agreed once"):
        lines[0].agree(offers[1:])
    with pytest.raises(RefusedError, match="before the sites have agreed"):
        lines[1].send(gram(np.eye(1, 6)), MASKING, in_place(sites[1]))
    with pytest.raises(RefusedError, match="already"):
        lines[2].send(masks.OfferKey(sites=NAMES, position=2))


def test_different_vectors_give_noise_from_then_on(sites):
    lines = keyed_lines(sites)
    assert summed(lines, [gram(np.eye(2, 6))] + [gram(np.zeros((2, 6)))] * 3) is None
    assert summed(lines, [gram(np.eye(2, 6))] * 4) is None


def test_rounding_tells_nothing_of_how_the_sum_is_split():
    """Rounded to the nearest, these terms would add up to 0 and to 1."""
    found, form = [], masks.TermForm(step_exponents=[0], bits=bytes([8]), secret_dither=True)
    for parts in ([0.3, 0.3, 0.3], [0.9, 0, 0]):
        lines = keyed_lines(guarded_handlers([np.full((1, 20_000), x) for x in parts]), "sum")
        step, total = pb.Multiply(products=[{}]), terms.Total(form, (1, 20_000), 3)
        total.add(
            [line.send(step, masks.Masking(forms=[form])).matrices[0] for line in lines], form
        )
        found.append([np.mean(total.values() == value) for value in range(-1, 4)])
        assert total.values().mean() == pytest.approx(0.9, abs=0.025)
    np.testing.assert_allclose(*found, atol=0.03)


def test_rounding_that_the_coordinator_could_predict_is_refused(sites):
    form = masks.TermForm(step_exponents=[0], bits=bytes([8]), dither_seed=1)
    with pytest.raises(RefusedError, match="only with a secret dither"):
        keyed_lines(sites)[0].send(gram(np.eye(1, 6)), masks.Masking(forms=[form]))


def test_scaling_the_other_sites_to_zero_gives_noise(sites):
    lines = keyed_lines(sites)
    for index, line in enumerate(lines):
        line.send(pb.Standardise(scale=codec.encode(np.full(6, float(index == 0)))))
    assert summed(lines, [gram(np.eye(2, 6))] * 4) is None


@pytest.mark.parametrize(
    "step",
    [
        pb.Multiply(products=[pb.Product()]),
        pb.Multiply(products=[pb.Product(left=side(sketch.sparse_sign(500, 1)))]),
        pb.Extend(begin=pb.SearchTerms(two_sided=True)),
        pb.Fold(sketch=sketch.sparse_sign(8, 1)),
        pb.Place(rows=20, columns=6, centre=True),
    ],
)
def test_stacked_rows_cannot_be_told_apart(sites, step):
    with pytest.raises(RefusedError, match="stacked rows"):
        keyed_lines(sites)[0].send(step, MASKING)


@pytest.mark.parametrize(
    "step",
    [
        STEPS["ApplyRecipe"](recipe={"choices": {"entrywise": "huber:2"}}),
        STEPS["ApplyRecipe"](recipe={"choices": {"row_total": 1}}),
        STEPS["SumClusters"](),
        STEPS["SumFeatures"](),
        gram(np.eye(1, 6)),
    ],
)
def test_the_shares_of_a_sum_take_no_step_that_is_not_linear(sites, step):
    with pytest.raises(RefusedError, match=r"steps that are linear|needs whole rows"):
        keyed_lines(sites, "sum")[0].send(step, MASKING)


def test_no_recipe_is_applied_before_the_placement_is_checked(sites):
    with pytest.raises(RefusedError, match="must lie where their labels do"):
        keyed_lines(sites, placed=False)[0].send(STEPS["ApplyRecipe"]())


def moved(positions):
    return codec.encode(np.diff(positions, prepend=0))


def test_a_site_cannot_be_given_columns_of_its_own():
    frames = [pd.DataFrame(piece, columns=list("abcdef")) for piece in PIECES]
    sites, apart = guarded_handlers(frames), moved(np.arange(6, 12))
    for labels in (None, codec.encode_labels(list("abcdefuvwxyz"))):
        with pytest.raises(RefusedError, match="columns must lie where their labels do"):
            place = pb.Place(rows=20, columns=12, column_positions=apart, all_columns=labels)
            keyed_lines(sites)[0].send(place)
    lines = keyed_lines(sites)
    for line, labels in zip(lines, ["uvwxyzabcdef", *["abcdefuvwxyz"] * 3], strict=True):
        positions = moved([labels.index(label) for label in "abcdef"])
        labelled = codec.encode_labels(list(labels))
        line.send(pb.Place(rows=20, columns=12, column_positions=positions, all_columns=labelled))
    assert summed(lines, [gram(np.eye(12))] * 4) is None


def test_a_share_of_a_sum_cannot_be_given_rows_of_its_own():
    frames = [pd.DataFrame(piece, index=[f"r{n}" for n in range(20)]) for piece in PIECES]
    sites, apart = guarded_handlers(frames), moved(np.arange(20, 40))
    for lacking in (None, moved(np.arange(20) + (2**63 - 21))):
        with pytest.raises(RefusedError, match="rows must lie where their labels do"):
            place = pb.Place(rows=40, columns=6, row_positions=apart, lacking_rows=lacking)
            keyed_lines(sites, "sum")[0].send(place)


@pytest.mark.parametrize("partition", ["rows", "sum"])
def test_sites_that_are_left_out_of_line_give_noise_or_refuse(partition):
    frames = [pd.DataFrame(piece, list("ABCDEFGHIJKLMNOPQRST"), list("abcdef")) for piece in PIECES]
    frames[0] = frames[0].iloc[:, ::-1] if partition == "rows" else frames[0].iloc[::-1]
    sites, step = guarded_handlers(frames), masks.ColumnSums()
    assert summed(keyed_lines(sites, partition), [step] * 4) is None
    for place in (None, in_place(sites[1])):
        with pytest.raises(RefusedError, match="must lie where their labels do"):
            keyed_lines(sites, partition, placed=False)[0].send(step, MASKING, place)


@pytest.mark.parametrize("norm_only", [False, True])
def test_a_term_that_overflows_does_not_leave_the_sum_of_the_others(norm_only):
    shares = [np.ones((1, 200)) for _ in range(3)]
    shares[2][0, 0] = 2.0**40
    exponents = codec.encode(-1000 * np.eye(1, 200, dtype=np.int64))
    form = masks.TermForm(norm_only=norm_only, entry_exponents=exponents)
    form.MergeFrom(masks.TermForm(step_exponents=[0], bits=bytes([32]), secret_dither=True))
    step, lines = pb.Multiply(products=[{}]), keyed_lines(guarded_handlers(shares), "sum")
    replies = [line.send(step, masks.Masking(forms=[form])).matrices[0].masked for line in lines]
    if norm_only:
        assert norms.total([reply.words for reply in replies], 200) is None
    else:
        total = sum(words.unpack(reply.words, np.array([32]), 200) for reply in replies)
        assert np.median(np.abs(words.centred(total, np.array([32])))) > 2**28
    assert summed(lines, [step] * 3) is None


@pytest.mark.parametrize("partition", ["columns", "sum"])
def test_a_site_that_requires_masks_holds_to_stacked_rows_unless_it_says_otherwise(partition):
    with pytest.raises(RefusedError, match=r"only under --partition rows.*--allow-partitions"):
        keyed_lines(guarded_handlers(PIECES, partitions=None), partition)


def test_the_gate_names_only_steps_that_exist():
    assert set(DECLARED) < set(STEPS)


@pytest.mark.parametrize("name", STEPS)
def test_a_site_that_requires_masks_answers_no_open_step(sites, name):
    line = Line(sites[0])
    assert not line.send(pb.Open(dataset="data")).fingerprint
    if name != "Open":
        with pytest.raises(RefusedError, match="answers only masked runs"):
            line.send(STEPS[name]())
    if name not in DECLARED and STEPS[name] not in (pb.Pool, *released.TYPES):
        with pytest.raises(RefusedError, match="cannot be part of a masked run"):
            keyed_lines(sites)[0].send(STEPS[name](), WHOLE_NUMBERS)


def test_a_sum_without_its_masking_is_refused(sites):
    with pytest.raises(RefusedError, match="does not say how"):
        keyed_lines(sites)[0].send(gram(np.eye(1, 6)))


def test_what_an_open_step_set_cannot_enter_a_masked_run():
    line = Line(handlers_for(PIECES)[0])
    line.send(pb.Open(dataset="data"))
    line.send(pb.Standardise(scale=codec.encode(np.zeros(6))))
    with pytest.raises(RefusedError, match="cannot become masked"):
        line.offer(NAMES, 0)


@pytest.mark.parametrize(
    ("conditions", "complaint"),
    [
        ({"are_required": True, "identity": True}, "needs --peers"),
        ({"peers": frozenset(NAMES)}, "needs --tls"),
        ({"peers": frozenset(NAMES[:2]), "identity": True}, "at least 2 other"),
        ({"partitions": ("rows",)}, "needs --require-masked"),
    ],
)
def test_conditions_that_could_not_hold_are_refused(conditions, complaint):
    own = identity(AUTHORITY, "site1") if conditions.get("identity") else None
    with pytest.raises(InputError, match=complaint):
        MaskConditions(**conditions | {"identity": own})


def test_the_audit_log_says_what_was_masked_and_with_whom(tmp_path):
    sites = guarded_handlers(PIECES)
    sites[0] = Handler(sites[0].site, AuditLog(tmp_path / "audit"))
    keyed_lines(sites)[0].send(gram(np.eye(2, 6)), MASKING)
    entries = [json.loads(line) for line in (tmp_path / "audit").read_text().splitlines()]
    assert [entry["masked"] for entry in entries] == [False, False, True, False, True]
    assert entries[-1]["peers"] == entries[-1]["peers_requiring_masks"] == NAMES[1:]
    assert (entries[-1]["partition"], entries[-1]["peers_verified"]) == ("rows", True)
