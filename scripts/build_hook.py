"""Has hatchling compile the native code into the wheel, and tag it with the systems that run it.

Without a compiler the wheel is pure.
"""

import platform
import runpy
import sys
import sysconfig
from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface
from packaging.tags import platform_tags

_RECIPE = "common/thinwire_common/native/builds.py"
_OLDEST_GLIBC_MINOR = 17  # the first that manylinux has for ARM


class NativeCodeHook(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        recipe = runpy.run_path(str(Path(self.root, _RECIPE)))
        libraries = recipe["build"]()
        if libraries and version != "editable":
            names = (path.relative_to(self.root).as_posix() for path in libraries)
            build_data["artifacts"] += [f"/{name}" for name in names]
            # They use nothing of Python's, so one wheel serves every version of it.
            tag = f"py3-none-{_system_tag(libraries, recipe['OLDEST_MACOS'])}"
            build_data.update(pure_python=False, tag=tag)


def _system_tag(libraries: list[Path], oldest_macos: str) -> str:
    own = sysconfig.get_platform().replace("-", "_").replace(".", "_")
    if sys.platform == "darwin":
        return f"macosx_{oldest_macos.replace('.', '_')}_{platform.machine()}"
    if sys.platform == "linux":
        return _portable_linux_tag(libraries) or own
    return own


def _portable_linux_tag(libraries: list[Path]) -> str | None:
    """None if the code needs more than the C library, as under a sanitizer."""
    needed, versions = _needs_of(libraries)
    if not all(name.startswith(("libc.", "libm.", "ld-linux")) for name in needed):
        return None
    accepted = list(platform_tags())
    if musl := [tag for tag in accepted if tag.startswith("musllinux")]:
        return musl[0]  # musl's symbols have no versions, so only this one's is known to do
    minors = [int(name.split(".")[1]) for name in versions if name.startswith("GLIBC_2.")]
    tag = f"manylinux_2_{max([_OLDEST_GLIBC_MINOR, *minors])}_{platform.machine()}"
    return tag if tag in accepted and len(minors) == len(versions) else None


def _needs_of(libraries: list[Path]) -> tuple[set[str], set[str]]:
    """The shared libraries that these load, and the versions of symbols that they ask for."""
    from elftools.elf.elffile import ELFFile

    needed, versions = set(), set()
    for path in libraries:
        with path.open("rb") as file:
            elf = ELFFile(file)
            for section in elf.iter_sections("SHT_DYNAMIC"):
                needed |= {tag.needed for tag in section.iter_tags("DT_NEEDED")}
            for section in elf.iter_sections("SHT_GNU_verneed"):
                versions |= {each.name for _, asked in section.iter_versions() for each in asked}
    return needed, versions
