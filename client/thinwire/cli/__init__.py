"""The command line. Its modules import heavy things inside functions, for a quick start."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence

from thinwire.cli import shell
from thinwire.python_terms import in_flags
from thinwire.text import printable
from thinwire_common import __version__
from thinwire_common.cores import blas
from thinwire_common.errors import InputError, ThinwireError

# Each has `register(commands)`, which adds its commands and sets their `run`.
_MODULES = (
    "demo",
    "tasks.low_rank",
    "split",
    "models",
    "report",
    "tasks.selection",
    "tasks.frequency",
    "tasks.kernels",
    "tasks.embedding",
    "cluster.services",
)


def main(argv: Sequence[str] | None = None) -> int:
    # gRPC's own log lines would only repeat our errors.
    os.environ.setdefault("GRPC_VERBOSITY", "NONE")
    blas.shorten_spinning()
    shell.prepare_output()
    args = build_parser().parse_args(argv)
    try:
        with in_flags():
            status = args.run(args)
        sys.stdout.flush()
        return int(status or 0)
    except KeyboardInterrupt:
        return _fail("interrupted", 1)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except ThinwireError as error:
        return _fail(str(error), 2 if isinstance(error, InputError) else 1)
    except (MemoryError, OSError) as error:
        return _fail(str(error) or "out of memory", 1)
    except Exception as error:
        if os.environ.get("THINWIRE_DEBUG"):
            raise
        return _fail(f"a bug in thinwire: {error!r}; THINWIRE_DEBUG=1 shows where", 1)


def build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="thinwire",
        description="PCA and other summaries of a matrix that is spread over several sites.",
        epilog="Start with `thinwire demo`. Each command has its own --help.",
    )
    parser.add_argument("--version", action="version", version=f"thinwire {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for name in _MODULES:
        importlib.import_module(f"thinwire.cli.{name}").register(commands)
    return parser


def _fail(message: str, status: int) -> int:

    print(f"thinwire: {printable(message)}", file=sys.stderr)
    return status
