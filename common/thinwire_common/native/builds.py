"""How the C files here are compiled. The package's build runs this file before it is installed,
so it imports only the standard library."""

import itertools
import os
import platform
import shlex
import subprocess
import sys
import zlib
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

FOLDER = Path(__file__).parent
# Each needs the processor features of the one before, and more; cpu.c tells how many will run.
_LEVELS = (
    (),
    ("-mavx2", "-mfma"),
    ("-mavx512f", "-mavx512bw", "-mavx512dq", "-mavx512vl", "-mfma", "-mprefer-vector-width=512"),
)
_FLAGS = ("-O3", "-shared", "-fPIC", "-fno-math-errno", "-fno-trapping-math", "-ffp-contract=fast")
OLDEST_MACOS = "11.0"


def library_paths() -> list[Path]:
    """Named after the sources, so that a build of older ones is never loaded."""
    checksum = zlib.crc32(repr((_FLAGS, _LEVELS)).encode())
    for source in sorted(FOLDER.glob("*.[ch]")):
        checksum = zlib.crc32(source.read_bytes(), checksum)
    levels = len(_LEVELS) if platform.machine() in ("x86_64", "AMD64") else 1
    return [FOLDER / f"kernels-{checksum:08x}-{level}.so" for level in range(levels)]


def build() -> list[Path]:
    """The libraries that could be built: none, on a machine without a C compiler."""
    paths = library_paths()
    for stale in set(FOLDER.glob("kernels-*")) - set(paths):
        stale.unlink()
    with ThreadPoolExecutor() as pool:
        list(pool.map(_compile, paths, _LEVELS))
    return list(itertools.takewhile(Path.exists, paths))


def _compile(path: Path, features: tuple[str, ...]) -> None:
    if path.exists():
        return
    command = [*_compiler(), *_FLAGS, *_system_flags(bool(features)), *features]
    draft = path.with_suffix(".draft")
    try:
        subprocess.run([*command, *sorted(FOLDER.glob("*.c")), "-lm", "-o", draft], check=True)
        draft.replace(path)
    except (OSError, subprocess.CalledProcessError) as error:
        print(f"{path.name} is left out, which costs only speed: {error}", file=sys.stderr)


def _compiler() -> list[str]:
    named = os.environ.get("CC") or ""
    if sys.platform == "win32":  # where a backslash belongs to a path, and MinGW may have no cc
        return [word.strip('"') for word in shlex.split(named or "gcc", posix=False)]
    return shlex.split(named or "cc")


def _system_flags(is_wide: bool) -> list[str]:
    if sys.platform == "darwin":  # as the wheel's tag says; the compiler's defaults may differ
        return ["-arch", platform.machine(), f"-mmacosx-version-min={OLDEST_MACOS}"]
    if sys.platform == "win32":  # where GCC does not align its stack for wide vectors
        return ["-static-libgcc", *["-Wa,-muse-unaligned-vector-move"] * is_wide]
    return []


if __name__ == "__main__":
    build()
