"""Regenerate the gRPC stubs from proto/, or with --check compare them with the committed ones.

The generator needs an older protobuf than the tests run with, so it has an environment of its own
under build/, which the first run makes.
"""

import os
import re
import subprocess
import sys
import tempfile
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
STUBS = ROOT / "common/thinwire_common/v1"
PINS = ROOT / "scripts/stub-generator.txt"
ENVIRONMENT = ROOT / "build/stub-generator"


def generator_python() -> Path:
    python = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    installed = ENVIRONMENT / PINS.name
    if not (python.exists() and installed.exists() and installed.read_text() == PINS.read_text()):
        venv.create(ENVIRONMENT, clear=True, symlinks=os.name != "nt")
        pip = [sys.executable, "-m", "pip", "--python", str(python)]
        if subprocess.call(
            [*pip, "install", "-q", "--no-compile", "--only-binary=:all:", "-r", PINS]
        ):
            sys.exit(f"{PINS} could not be installed. It has wheels for Python 3.11 to 3.13.")
        installed.write_text(PINS.read_text())
    return python


def generate() -> dict[str, str]:
    protos = sorted((ROOT / "proto/thinwire/v1").glob("*.proto"))
    services = [path for path in protos if re.search(rb"^service ", path.read_bytes(), re.M)]
    python = generator_python()
    # The typing plugins need a new protobuf, so they come from this environment.
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    with tempfile.TemporaryDirectory() as folder:
        for plugins, files in (
            (["python", "mypy"], protos),
            (["grpc_python", "mypy_grpc"], services),
        ):
            outputs = [
                f"--{plugin}_out={'quiet:' * ('mypy' in plugin)}{folder}" for plugin in plugins
            ]
            command = [python, "-m", "grpc_tools.protoc", f"-I{ROOT / 'proto'}", *outputs]
            subprocess.run([*command, *files], check=True, env={**os.environ, "PATH": path})
        made = Path(folder, "thinwire/v1").iterdir()
        return {
            "__init__.py": "",
            **{file.name: relocate(file.read_text("utf-8")) for file in made},
        }


def relocate(source: str) -> str:
    """The wire package is thinwire.v1, but in Python `thinwire` is the client."""
    source = source.replace("from thinwire.v1 import", "from thinwire_common.v1 import")
    return re.sub(r"\bthinwire\.v1\.(\w+_pb2)", r"thinwire_common.v1.\1", source)


def main() -> int:
    wanted = generate()
    STUBS.mkdir(exist_ok=True)
    present = {file.name: file.read_text("utf-8") for file in STUBS.iterdir() if file.is_file()}
    stale = sorted(name for name in wanted | present if wanted.get(name) != present.get(name))
    if "--check" in sys.argv:
        if stale:
            print("Stale stubs; run `make stubs`:", *stale)
        return bool(stale)
    for name in stale:
        if name in wanted:
            (STUBS / name).write_text(wanted[name], "utf-8", newline="\n")
        else:
            (STUBS / name).unlink()
    return 0


if __name__ == "__main__":
    sys.exit(main())
