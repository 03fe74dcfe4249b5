"""Has hatchling compile the native code into the wheel. Without a compiler it stays pure."""

import runpy
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface

_RECIPE = "common/thinwire_common/native/builds.py"


class NativeCodeHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        libraries = runpy.run_path(str(Path(self.root, _RECIPE)))["build"]()
        if libraries and version != "editable":
            build_data["artifacts"] += [f"/{path.relative_to(self.root)}" for path in libraries]
            # They use nothing of Python's, so one wheel serves every version of it.
            platform = sysconfig.get_platform().replace("-", "_").replace(".", "_")
            build_data.update(pure_python=False, tag=f"py3-none-{platform}")
