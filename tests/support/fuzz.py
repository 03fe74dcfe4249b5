"""Damages sound messages and model files at random, and reads them under a memory cap.

    python -m tests.support.fuzz [CASES [SEED]]

Prints how the cases ended, as JSON. Anything but a value or a thinwire error is a finding.
"""

import io
import json
import resource
import sys
import tempfile
import warnings
import zipfile
from collections import Counter
from pathlib import Path

import numpy as np
import psutil
from google.protobuf.message import DecodeError

from thinwire import PCA, ThinwireError, load
from thinwire.models.model_file import read_model
from thinwire_common.v1.matrix_pb2 import Labels, Matrix, Rounding
from thinwire_common.wire import codec

HEADROOM = 512 << 20
EDGES = [
    0,
    1,
    2,
    7,
    8,
    9,
    48,
    49,
    255,
    256,
    1 << 14,
    1 << 20,
    1 << 28,
    (1 << 31) - 1,
    (1 << 32) - 1,
]
SHAPES = ["(-1,)", "(-2, -3)", "(0, 10**9)", f"({10**17}, 0)", f"({10**9}, 0)", f"({10**30},)"]
SHAPES += ["()", "(1,) * 99", "(" * 300, "(True,)", "(0,)", "(1, 1, 1)", "None", "(2.0,)"]
TYPES = ["'|O'", "'<U0'", "'<U1'", "'<U999999999'", "'<c16'", "'<f2'", "'|V8'", "'>f8'", "'|b1'"]
TYPES += ["[('a', '<f8')]", "('<f8', (2,))", "'(9999999999,)f8'", "'<i8'", "7", "'<M8[s]'", "','"]


def pick(rng, options):
    return options[rng.integers(len(options))]


def damaged_bytes(rng, data):
    data, at = bytearray(data), rng.integers(len(data) + 1)
    how = rng.integers(5) if data else 0
    if how == 0:
        data[at:at] = rng.bytes(pick(rng, [1, 4, 8]))
    elif how == 1:
        del data[at : at + pick(rng, [1, 4, len(data)])]
    elif how == 2:
        data[at : at + 4] = pick(rng, [b"\0", b"\xff", b"\x7f"]) * 4
    else:
        # Headers are at the ends.
        near_an_end = rng.integers(-min(len(data), 80), min(len(data), 16))
        data[near_an_end if how == 3 else at - 1] ^= 1 << int(rng.integers(8))
    return bytes(data)


def damage_a_field(rng, message):
    field = pick(rng, message.DESCRIPTOR.fields)
    value = getattr(message, field.name)
    number = pick(rng, EDGES) >> (field.type != field.TYPE_UINT32)
    if field.is_repeated:
        how = rng.integers(6) if value else 0
        if how == 0:
            value.add() if field.message_type else value.append(number)
        elif how == 1:
            value.pop()
        elif field.message_type:
            damage_a_field(rng, pick(rng, value))
        else:
            value[int(rng.integers(len(value)))] = number
    elif field.message_type:
        damage_a_field(rng, value)
    elif isinstance(value, bytes):
        setattr(message, field.name, damaged_bytes(rng, value))
    else:
        setattr(message, field.name, not value if isinstance(value, bool) else number)


def damaged_message(rng, sound):
    message = type(sound).FromString(sound.SerializeToString())
    if rng.integers(4) == 0:
        try:
            return message.FromString(damaged_bytes(rng, sound.SerializeToString()))
        except DecodeError:
            pass
    for _ in range(rng.integers(1, 4)):
        damage_a_field(rng, message)
    return message


def sound_messages(rng):
    """Pairs of a reader and what it reads."""
    real = rng.normal(size=(6, 300)) * rng.lognormal(0, 2, 300)
    heavy = np.rint(rng.standard_cauchy((4, 200)) * 20).clip(-1e6, 1e6).astype(int)
    wide = np.array([[1 << 100, -5, 0]], object)
    exact = [real[:2, :9], heavy, heavy.T, np.cumsum(heavy // 9, axis=1), wide, np.zeros((40, 50))]
    matrices = [codec.encode(values) for values in [*exact, np.zeros((0, 3)), np.eye(8, dtype=int)]]
    matrices += [codec.round_matrix(real, Rounding(errors=[e])).message for e in (0.01, 3.0)]
    matrices.append(Matrix.FromString(matrices[-1].SerializeToString()))
    matrices[-1].dither_seed = 7
    # A few hundred bytes that stand for 2 GiB, and an empty matrix with a very long side.
    matrices.append(Matrix(rows=1, columns=1 << 28, chunks=[{"planes": {}}] * 256))
    matrices.append(Matrix(rows=1 << 28, kind="KIND_ROUNDED", step_exponents=[0], dither_seed=1))
    declares_much = b"\x28\xb5\x2f\xfd\xa0" + (1 << 30).to_bytes(4, "little") + b"\x01\0\0"
    return [
        *((codec.decode, matrix) for matrix in matrices),
        (codec.decode_fine, codec.encode_fine(real[0], abs(real[1]) / 100)),
        (codec.decode_labels, codec.encode_labels(["a", "\u00e9", ""] * 9)),
        (codec.decode_labels, Labels(data=declares_much)),
    ]


def damaged_member(rng, data):
    how = rng.integers(4)
    if how == 0:
        return damaged_bytes(rng, data)
    file = io.BytesIO(data)
    np.lib.format.read_magic(file)
    shape, _, dtype = np.lib.format.read_array_header_1_0(file)
    shape = pick(rng, SHAPES) if how & 1 else shape
    dtype = pick(rng, TYPES) if how & 2 else repr(dtype.str)
    header = f"{{'descr': {dtype}, 'fortran_order': False, 'shape': {shape}}}\n".encode()
    body = pick(rng, [file.read(), b"", b"\xff" * 8])
    return data[:8] + len(header).to_bytes(2, "little") + header + body


def damaged_report(rng, data):
    report = json.loads(str(np.load(io.BytesIO(data))))
    report[pick(rng, list(report))] = pick(rng, [None, -1, "x", [], {}, [[]], 1e308, 10**30])
    np.save(file := io.BytesIO(), pick(rng, [json.dumps(report)] * 9 + ["[" * 5000]))
    return file.getvalue()


def damaged_model(rng, members):
    members, name, how = dict(members), pick(rng, list(members)), rng.integers(8)
    if how < 4:
        members[name] = damaged_member(rng, members[name])
    elif how == 4:
        del members[name]
    elif how == 5:
        members["run.npy"] = damaged_report(rng, members["run.npy"])
    packing = pick(rng, [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED] * 4 + [zipfile.ZIP_BZIP2])
    with zipfile.ZipFile(file := io.BytesIO(), "w", packing) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return damaged_bytes(rng, file.getvalue()) if how > 5 else file.getvalue()


def ending(read, subject):
    try:
        value = read(subject)
    except ThinwireError as error:
        return type(error).__name__
    except BaseException as error:  # a panic in Rust is no Exception
        return f"FINDING {read.__name__}: {type(error).__name__}: {str(error)[:80]}"
    is_real = isinstance(value, np.ndarray) and value.dtype.kind == "f"
    return "FINDING: not finite" if is_real and not np.isfinite(value).all() else "read"


def fuzz(cases, seed, folder):
    rng, path = np.random.default_rng(seed), folder / "model.npz"
    messages = sound_messages(rng)
    PCA(2).fit(rng.normal(size=(9, 4))).save(path)
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    np.save(file := io.BytesIO(), np.array(list("abcd")))
    members["columns.npy"] = file.getvalue()
    cap = psutil.Process().memory_info().vms + HEADROOM
    resource.setrlimit(resource.RLIMIT_AS, (cap, cap))
    warnings.simplefilter("error", RuntimeWarning)
    endings = {"messages": Counter(ending(*pair) for pair in messages), "models": Counter()}
    for _ in range(cases):
        read, sound = pick(rng, messages)
        endings["messages"][ending(read, damaged_message(rng, sound))] += 1
    for _ in range(cases // 5):
        path.write_bytes(damaged_model(rng, members))
        endings["models"][ending(pick(rng, [read_model, load]), path)] += 1
    return endings


if __name__ == "__main__":
    cases, seed = (*map(int, sys.argv[1:]), *(5000, 0)[len(sys.argv) - 1 :])
    with tempfile.TemporaryDirectory() as folder:
        print(json.dumps(fuzz(cases, seed, Path(folder)), indent=1))
