import shutil

import pytest

from thinwire_common.native import library


@pytest.fixture(params=["baseline", "avx2", "avx512"])
def twins(request, monkeypatch):
    """Runs a function with one build of the native code, and again with none."""
    if shutil.which("cc"):
        built = all(path.exists() for path in library.library_paths())
        assert built, "the native code is not built: install the package again"
    if request.param_index >= len(library.builds()):
        pytest.skip("this build of the native code does not run here")

    def both(function):
        results = []
        for build in (library.builds()[request.param_index], None):
            monkeypatch.setattr(library, "chosen", lambda build=build: build)
            results.append(function())
        return results

    return both
