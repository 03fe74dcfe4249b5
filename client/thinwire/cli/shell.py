"""Where Windows's command line differs from a POSIX shell."""

import io
import os
import re
import shlex
import subprocess
import sys
from collections.abc import Iterator, Sequence

from thinwire_common.errors import InputError

IS_WINDOWS = sys.platform == "win32"


def split(text: str) -> list[str]:
    """Quotes group words. On Windows a backslash belongs to a path, and escapes nothing."""
    if not IS_WINDOWS:
        return shlex.split(text)
    words = shlex.shlex(text, posix=True)
    words.whitespace_split, words.commenters, words.escape = True, "", ""
    return list(words)


def join(words: Sequence[str]) -> str:
    return subprocess.list2cmdline(words) if IS_WINDOWS else shlex.join(words)


def notes_on_patterns(locations: Sequence[str], partition: str) -> Iterator[str]:
    """A POSIX shell makes a site of each file that `site*.csv` matches. Windows passes it on."""
    for location in locations if IS_WINDOWS else ():
        if re.search(r"[*?[]", location) and not os.path.exists(location):
            text = (
                f"Windows does not expand {location}, so its files are stacked as one site; "
                "list them to make a site of each"
            )
            # Stacked, shares and blocks of columns would be another matrix.
            if len(locations) == 1 and partition != "rows":
                raise InputError(text)
            yield text


def prepare_output() -> None:
    """Redirected output on Windows is in a code page that lacks most of the world's letters."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            if IS_WINDOWS and "PYTHONIOENCODING" not in os.environ:
                stream.reconfigure(encoding="utf-8", errors=stream.errors)
            if stream.errors == "strict":  # a label that cannot be shown must not cost the result
                stream.reconfigure(errors="backslashreplace")
