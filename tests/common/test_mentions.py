"""A message carries its options through formatting, pickling and the wire, and reads as before."""

import pickle

import pytest

from thinwire_common.errors import InputError
from thinwire_common.mentions import Wording, from_wire, marked, opt, pieces, to_wire
from thinwire_common.v1.server_pb2 import Failure
from thinwire_common.wire import envelope

TEXT = f"\N{GRINNING FACE} --scale: {opt.one_hot} needs {opt.partition('rows')}"
PIECES = ["\N{GRINNING FACE} --scale: ", "--one-hot", " needs ", "--partition rows", ""]


def test_an_error_reads_as_flags_and_knows_which_are_options():
    error = pickle.loads(pickle.dumps(InputError(TEXT)))
    assert str(error) == f"{error}" == "".join(PIECES)
    assert pieces(error) == PIECES
    assert pieces(InputError(f"site: {marked(error)}"))[1:] == PIECES[1:]


def test_a_failure_has_plain_text_for_peers_that_know_no_mentions():
    failure = envelope.to_failure(InputError(TEXT))
    assert failure.message == "".join(PIECES)
    assert pieces(envelope.from_failure(failure)) == PIECES


@pytest.mark.parametrize("name", ["x" * 5000, "\udcff"], ids=["long", "undecodable"])
def test_options_stay_in_place_when_a_failure_is_cut_or_escaped(name):
    error = InputError(f"{opt.drop} {name} {opt.eps(0)}")
    assert pieces(envelope.from_failure(envelope.to_failure(error)))[1::2] == ["--drop", "--eps 0"]


def test_an_option_that_is_cut_becomes_prose():
    assert pieces(marked(f"{opt.drop} {opt.eps(0)}", 0, 10)) == ["", "--drop", " --e"]


def test_several_notes_travel_together():
    notes = [TEXT, "none", "", Wording(opt.scale), opt.k]
    assert [pieces(note) for note in from_wire(*to_wire(notes))] == list(map(pieces, notes))


@pytest.mark.parametrize("bounds", [[], [3], [5, 2], [0, 99], [2, 2], [0, 7, 1, 3]])
def test_bounds_that_make_no_sense_leave_the_text_whole(bounds):
    error = envelope.from_failure(Failure(message="--scale it", mentions=bounds))
    assert str(error) == "".join(pieces(error)) == "--scale it"
