import os
import stat

import pytest

import ivjax as iv
from ivjax._engines.running import jobs
from ivjax._report import files

DESIGN = iv.Design.polar(5, 9, [0.3, 1.2])
WRITERS = {
    "save": lambda path: iv.power("AR", DESIGN).save(path),
    "plot": lambda path: iv.power("AR", DESIGN).plot(path),
    "checkpoint": lambda path: iv.power("AR", DESIGN, checkpoint=path),
}
posix = pytest.mark.skipif(os.name != "posix", reason="needs links and modes")


@pytest.fixture
def lock(monkeypatch):
    """Makes that many replacements fail, as they do on Windows while a file is open."""
    monkeypatch.setattr(files.time, "sleep", lambda _: None)

    def refuse(times):
        replace, refusals = os.replace, iter(range(times))

        def locked(source, target):
            if next(refusals, None) is not None:
                raise PermissionError(13, "Access is denied")
            replace(source, target)

        monkeypatch.setattr(os, "replace", locked)

    return refuse


@posix
@pytest.mark.parametrize("write", WRITERS.values(), ids=WRITERS)
def test_a_link_and_a_mode_survive(write, tmp_path):
    link, target = tmp_path / "link.png", tmp_path / "elsewhere" / "target.png"
    link.symlink_to(target)
    write(link)
    target.chmod(0o640)
    first = target.stat().st_ino
    write(link)
    assert link.is_symlink() and target.stat().st_ino != first
    assert stat.S_IMODE(target.stat().st_mode) == 0o640
    assert list(target.parent.iterdir()) == [target]


@posix
def test_a_new_file_follows_the_umask(tmp_path):
    (tmp_path / "plain").touch()
    files.write_atomically(tmp_path / "ours", b"")
    assert (tmp_path / "ours").stat().st_mode == (tmp_path / "plain").stat().st_mode


@posix
def test_a_group_that_cannot_be_kept_loses_its_access(tmp_path):
    (path := tmp_path / "file").touch()
    path.chmod(0o664)
    old = list(path.stat())
    old[stat.ST_GID] += 1
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(os, "chown", lambda *_: None)
        files._copy_permissions(os.stat_result(old), path)
    assert stat.S_IMODE(path.stat().st_mode) == 0o644


def test_saving_outwaits_a_short_lock(lock, tmp_path):
    lock(3)
    WRITERS["save"](tmp_path / "curves.json")
    assert len(iv.load(tmp_path / "curves.json")) == 2 and len(list(tmp_path.iterdir())) == 1


def test_a_lasting_lock_loses_neither_the_old_content_nor_the_new(lock, tmp_path):
    (path := tmp_path / "curves.json").write_bytes(b"old")
    lock(100)
    with pytest.raises(PermissionError, match="open in another program") as caught:
        WRITERS["save"](path)
    (spare,) = set(tmp_path.iterdir()) - {path}
    assert path.read_bytes() == b"old" and len(iv.load(spare)) == 2 and spare.name in str(caught.value)


def test_a_locked_checkpoint_does_not_end_the_run(lock, tmp_path, monkeypatch):
    monkeypatch.setattr(jobs, "_SAVE_SECONDS", -1)
    expected = iv.power("AR", DESIGN).to_frame()
    lock(1)
    assert WRITERS["checkpoint"](tmp_path / "run").to_frame().equals(expected)
    assert [path.name for path in tmp_path.iterdir()] == ["run"]
    lock(100)
    with pytest.warns(UserWarning, match="checkpoint was not saved"):
        assert WRITERS["checkpoint"](tmp_path / "other").to_frame().equals(expected)
