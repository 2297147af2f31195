import os
import subprocess
import sys

import pytest

from quadkeras.export.formats import MANIFEST, is_export
from quadkeras.utils import files
from quadkeras.utils.files import atomic_file, atomic_folder


def ours(folder):
    return (folder / "mark").exists()


def anything(_):
    return True


def contents(folder):
    return {str(p.relative_to(folder)): p.is_file() and p.read_text() for p in folder.rglob("*")}


def test_a_file_is_replaced_only_when_the_block_succeeds(tmp_path):
    target = tmp_path / "a.keras"
    target.write_text("old")
    target.chmod(0o640)
    with pytest.raises(KeyboardInterrupt), atomic_file(target, anything) as draft:
        draft.write_text("half")
        raise KeyboardInterrupt
    assert contents(tmp_path) == {"a.keras": "old"}
    with atomic_file(target, anything) as draft:
        assert draft.suffix == ".keras"
        draft.write_text("new")
        assert target.read_text() == "old"
    assert contents(tmp_path) == {"a.keras": "new"}
    assert target.stat().st_mode & 0o777 == 0o640


def test_a_file_without_a_mark_is_never_replaced(tmp_path):
    target = tmp_path / "a.txt"
    with pytest.raises(ValueError, match="did not write"), atomic_file(target) as draft:
        draft.write_text("new")
        target.write_text("arrived meanwhile")
    with pytest.raises(ValueError, match="did not write"), atomic_file(target):
        pytest.fail("the block must not start")
    assert contents(tmp_path) == {"a.txt": "arrived meanwhile"}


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
    monkeypatch.setattr(files, "exchange", lambda *_: False)
    with pytest.raises(OSError, match="disk full"), atomic_folder(tmp_path / "out", ours) as draft:
        (draft / "mark").write_text("new")
    assert contents(tmp_path) == {"out": False, "out/mark": "old"}


# Dies as by a kill, with no cleaning up, after the given number of calls that change the disk.
KILLED = """
import os, shutil, sys
from quadkeras.utils import files
left = int(sys.argv[1])
def dying(function):
    def call(*arguments, **options):
        global left
        result = function(*arguments, **options)
        left -= 1
        return result if left else os._exit(9)
    return call
files.exchange = dying(files.exchange if sys.argv[2] == "swap" else lambda *_: False)
os.replace, os.fsync, os.unlink = map(dying, (os.replace, os.fsync, os.unlink))
with files.atomic_folder("out", lambda _: True) as draft:
    (draft / "mark").write_text("new")
"""


@pytest.mark.skipif(sys.platform not in ("linux", "darwin"), reason="needs a swap and locks")
@pytest.mark.parametrize("way", ["swap", "two renames"])
def test_a_kill_at_any_point_leaves_a_whole_folder(tmp_path, way):
    seen = set()
    for calls in range(1, 20):
        with atomic_folder(tmp_path / "out", ours) as draft:
            (draft / "mark").write_text("old")
        if not subprocess.call([sys.executable, "-c", KILLED, str(calls), way], cwd=tmp_path):
            break
        assert len(list(tmp_path.glob(".out.*"))) == 1
        seen.add(contents(tmp_path).get("out/mark"))
        with pytest.raises(KeyboardInterrupt), atomic_folder(tmp_path / "out", ours):
            raise KeyboardInterrupt  # merely starting puts things right
        assert contents(tmp_path) in [{"out": False, "out/mark": text} for text in ("old", "new")]
    assert seen == ({"old", "new"} if way == "swap" else {"old", None, "new"})


def test_only_abandoned_scratch_folders_are_cleared(tmp_path):
    (tmp_path / ".a.csv.backup").mkdir()
    (tmp_path / ".a.csv.backup" / "mine").write_text("mine")
    with atomic_file(tmp_path / "a.csv", anything) as slow:
        slow.write_text("slow")
        link = slow.parent.with_name(slow.parent.name + "link")
        link.symlink_to(tmp_path / ".a.csv.backup")
        with atomic_file(tmp_path / "a.csv") as quick:
            quick.write_text("quick")
    assert (tmp_path / "a.csv").read_text() == "slow"
    assert (link / "mine").read_text() == "mine"


@pytest.mark.parametrize("add", [os.mkdir, lambda path: os.symlink(path.parent.parent, path)])
def test_a_folder_or_link_added_to_an_export_protects_it(tmp_path, add):
    (tmp_path / MANIFEST).parent.mkdir()
    (tmp_path / MANIFEST).write_text('{"files": []}')
    assert is_export(tmp_path)
    add(tmp_path / "mine")
    assert not is_export(tmp_path)
