"""A site's own copies of the last models, as ordinary model files in its --output folder."""

import contextlib
import re
import threading
from pathlib import Path
from urllib.parse import quote

from thinwire.models.model_file import write_model
from thinwire.runs.result import Result, RunReport
from thinwire_common.errors import InputError
from thinwire_common.net import events
from thinwire_server.models import WholeModel

# The file's own members, and the arguments of `numpy.savez`.
_RESERVED = frozenset({"format_version", "task", "run", "file", "allow_pickle"})
# A site is not told the run's time or the other sites' traffic.
_UNKNOWN = {
    "seconds": 0.0,
    "bytes": {"total": 0, "up": 0, "down": 0, "setup": 0},
    "rounds": [],
    "notes": [],
}


class ModelFolder:
    def __init__(self, folder: Path, most: int) -> None:
        self._folder, self._most = folder, most
        self._lock = threading.Lock()

    def keep(self, model: WholeModel) -> None:
        if taken := _RESERVED.intersection([*model.arrays, *model.labels]):
            raise InputError(f"a model's member cannot be named {min(taken)}")
        run_id, stem = f"{model.run:016x}", quote(model.dataset, safe="")
        report = RunReport(model.report | {"run_id": run_id, "task": model.task} | _UNKNOWN)
        path = self._folder / f"{stem}-{run_id}.{model.task}.npz"
        with self._lock:
            try:
                self._folder.mkdir(parents=True, exist_ok=True)
                write_model(path, Result(model.task, model.arrays, model.labels, report))
                self._remove_oldest(stem, path)
            except OSError as error:
                raise InputError(f"cannot use the output folder: {error.strerror}") from error
            except (LookupError, TypeError) as error:
                raise InputError("the model's report is not one of its task") from error
        events.emit("model_kept", run=run_id, dataset=model.dataset, file=str(path))

    def _remove_oldest(self, stem: str, newest: Path) -> None:
        """Only files that are named as ours are, so a copy under another name stays."""
        ours = re.compile(rf"{re.escape(stem)}-[0-9a-f]{{16}}\.[\w-]+\.npz")
        earlier = [p for p in self._folder.iterdir() if ours.fullmatch(p.name) and p != newest]
        earlier.sort(key=lambda path: path.lstat().st_mtime_ns, reverse=True)
        for path in earlier[self._most - 1 :]:
            with contextlib.suppress(OSError):  # on Windows, a reader may have it open
                path.unlink()
