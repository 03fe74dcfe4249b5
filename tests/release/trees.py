"""The released commits and this tree, each as something that a child process can run."""

import compileall
import functools
import io
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path

RELEASES = FIRST, SECOND = "4eb3a6b", "55eec55"
NEW = "new"  # this tree
VERSIONS = (*RELEASES, NEW)
THIS_TREE = Path(__file__).resolve().parents[2]
_SOURCES = ("client", "common", "coordinator", "server")


def is_older(version, other):
    return VERSIONS.index(version) < VERSIONS.index(other)


def tree_of(version):
    return THIS_TREE if version == NEW else released_tree(version)


@functools.cache
def released_tree(commit):
    """Taken from git's history on first use, with its C code built."""
    tree = THIS_TREE / "build" / f"release-{commit}"
    if tree.exists():
        return tree
    command = ["git", "-C", THIS_TREE, "archive", commit, *_SOURCES]
    archive = subprocess.run(command, capture_output=True)
    if archive.returncode:
        raise RuntimeError(
            f"git cannot find the released commit {commit}. In a shallow clone, run "
            f"`git fetch --unshallow` first. git said: {archive.stderr.decode().strip()}"
        )
    tree.parent.mkdir(exist_ok=True)
    with tempfile.TemporaryDirectory(dir=tree.parent) as folder:
        draft = Path(folder, "tree")
        with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
            files.extraction_filter = getattr(tarfile, "data_filter", None)  # from 3.11.4
            files.extractall(draft)
        builder = draft / "common/thinwire_common/native/builds.py"
        subprocess.run([sys.executable, builder], check=True)
        try:
            draft.rename(tree)
        except OSError:  # another worker may have got there first
            if not tree.exists():
                raise
    compileall.compile_dir(tree, quiet=1)  # as an installer does; many processes start from it
    return tree


def environment(tree):
    """Puts the tree's packages before the installed ones."""
    folders = [*(tree / source for source in _SOURCES), THIS_TREE]
    path = os.pathsep.join(map(str, folders))
    return os.environ | {"PYTHONPATH": path, "OPENBLAS_NUM_THREADS": "1"}
