"""Starts thinwire's services on loopback, for the benchmarks that time them."""

import contextlib
import json
import subprocess
import sys
import time
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

_LOADING_SECONDS = 120


@dataclass(frozen=True)
class Service:
    process: "subprocess.Popen[bytes]"
    log: Path

    def address(self) -> str:
        """Waits until it is ready."""
        deadline = time.monotonic() + _LOADING_SECONDS
        while self.process.poll() is None and time.monotonic() < deadline:
            for line in self.log.read_text("utf-8").split("\n")[:-1]:
                if '"event": "listening"' in line:
                    return str(json.loads(line)["address"])
            time.sleep(0.1)
        raise SystemExit(f"A service did not start:\n{self.log.read_text('utf-8')}")


@contextlib.contextmanager
def started(
    arguments: Sequence[str], log: Path, environment: Mapping[str, str]
) -> Iterator[Service]:
    command = [sys.executable, "-m", "thinwire", *arguments]
    command += ["--listen", "127.0.0.1:0", "--log-format", "json"]
    with log.open("wb") as file, subprocess.Popen(command, env=environment, stderr=file) as process:
        try:
            yield Service(process, log)
        finally:
            process.terminate()
