from pathlib import Path

import pytest

from jaxvol.errors import InputError
from jaxvol.store import output_files
from jaxvol.store.output_files import replacing_all, sweep

OLD = {"a": "old a", "c": "old c", "d": "old d"}


@pytest.fixture
def folder(tmp_path):
    for name, text in OLD.items():
        (tmp_path / name).write_text(text)
    return tmp_path


def write(folder):
    with replacing_all(folder, list("abcd")) as scratch:
        for name in "abcd":
            (scratch / name).write_text("new")


def content(folder):
    return {path.name: path.is_file() and path.read_text() for path in folder.iterdir()}


def fail(patch, error, when):
    replace = Path.replace

    def failing(source, target):
        if when(source, target):
            raise error
        return replace(source, target)

    patch.setattr(Path, "replace", failing)


def test_files_are_made_in_a_folder_with_the_usual_rights(tmp_path):
    (tmp_path / "usual").mkdir()
    with replacing_all(tmp_path, []) as scratch:
        modes = {x.stat().st_mode for x in (scratch, scratch.parent, tmp_path / "usual")}
    assert len(modes) == 1


@pytest.mark.parametrize("held", "abcd")
def test_all_files_are_replaced_or_none(folder, monkeypatch, held):
    with monkeypatch.context() as patch:
        fail(patch, PermissionError(13, "denied"), lambda _, target: target.name == held)
        with pytest.raises(InputError, match=rf"cannot replace .*{held} \(denied\)"):
            write(folder)
    assert content(folder) == OLD
    write(folder)
    assert content(folder) == dict.fromkeys("abcd", "new")


def test_the_next_writer_undoes_a_killed_swap_but_keeps_later_edits(folder, monkeypatch):
    with monkeypatch.context() as patch:
        fail(patch, SystemExit, lambda _, target: target.name == "d")
        patch.setattr(output_files, "_clear", lambda _: None)
        with pytest.raises(SystemExit):
            write(folder)
    (folder / "c").write_text("edited")
    sweep(folder)
    assert content(folder) == OLD | {"c": "edited"}


def test_an_undoing_that_fails_says_so_and_is_finished_later(folder, monkeypatch):
    with monkeypatch.context() as patch:
        held = (("new", "d"), ("old", "c"))
        fail(patch, PermissionError(13, "denied"), lambda source, _: source.parts[-2:] in held)
        with pytest.raises(InputError, match=r"cannot put back .*c \(denied\)"):
            write(folder)
    sweep(folder)
    assert content(folder) == OLD
