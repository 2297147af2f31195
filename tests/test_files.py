import os

import pytest

from quadkeras.files import atomic_file, atomic_folder


def ours(folder):
    return (folder / "mark").exists()


def contents(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_text() for p in folder.rglob("*")}


def test_a_file_is_replaced_only_when_the_block_succeeds(tmp_path):
    target = tmp_path / "a.keras"
    target.write_text("old")
    target.chmod(0o640)
    with pytest.raises(KeyboardInterrupt), atomic_file(target) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"a.keras": "old"}
    with atomic_file(target) as draft:
        assert draft.suffix == ".keras"
        draft.write_text("new")
        assert target.read_text() == "old"
    assert contents(tmp_path) == {"a.keras": "new"}
    assert target.stat().st_mode & 0o777 == 0o640


def test_writes_through_links_and_into_new_folders(tmp_path):
    (tmp_path / "link.csv").symlink_to(tmp_path / "new" / "real.csv")
    with atomic_file(tmp_path / "link.csv") as draft:
        draft.write_text("new")
    assert (tmp_path / "link.csv").is_symlink()
    assert (tmp_path / "new" / "real.csv").read_text() == "new"


@pytest.mark.parametrize(("name", "cause"), [(".", "is a folder"), ("file/a", "not a folder")])
def test_impossible_files_are_refused(tmp_path, name, cause):
    (tmp_path / "file").touch()
    with pytest.raises(ValueError, match=cause), atomic_file(tmp_path / name):
        pass


def test_our_folder_is_replaced_whole(tmp_path):
    for name in ("first", "second"):
        with atomic_folder(tmp_path / "out", ours) as draft:
            (draft / "mark").write_text("")
            (draft / name).write_text(name)
    assert contents(tmp_path) == {"out": False, "out/mark": "", "out/second": "second"}


def test_a_foreign_folder_is_never_replaced(tmp_path):
    out = tmp_path / "out"
    out.mkdir()
    with pytest.raises(ValueError, match="did not write"), atomic_folder(out, ours):
        (out / "thesis").write_text("arrived meanwhile")
    with pytest.raises(ValueError, match="did not write"), atomic_folder(out, ours):
        pytest.fail("the block must not start")
    assert contents(tmp_path) == {"out": False, "out/thesis": "arrived meanwhile"}


def test_a_failed_swap_puts_the_earlier_folder_back(tmp_path, monkeypatch):
    (tmp_path / "out").mkdir()
    (tmp_path / "out" / "mark").write_text("old")
    replace = os.replace

    def failing(source, target):
        if source == draft:
            raise OSError("disk full")
        replace(source, target)

    monkeypatch.setattr(os, "replace", failing)
    with pytest.raises(OSError, match="disk full"), atomic_folder(tmp_path / "out", ours) as draft:
        (draft / "mark").write_text("new")
    assert contents(tmp_path) == {"out": False, "out/mark": "old"}
