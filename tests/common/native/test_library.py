import pytest

from thinwire_common.native import library


@pytest.mark.parametrize(("text", "is_on"), [("", True), ("0", True), ("No", True), ("1", False)])
def test_the_switch_reads_as_the_others_do(text, is_on, monkeypatch):
    monkeypatch.setenv("THINWIRE_NO_KERNELS", text)
    monkeypatch.setattr(library, "builds", lambda: ["narrow", "wide"])
    monkeypatch.setattr(library, "chosen", library.chosen.__wrapped__)
    assert library.describe() == ("avx2" if is_on else "off")


def test_a_build_of_other_sources_is_not_loaded(monkeypatch, tmp_path):
    (tmp_path / "cpu.c").write_text("changed")
    for path in library.library_paths():
        if path.exists():
            (tmp_path / path.name).symlink_to(path)
    monkeypatch.setattr("thinwire_common.native.builds.FOLDER", tmp_path)
    assert library.builds.__wrapped__() == []
