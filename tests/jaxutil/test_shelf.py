import os
import stat
from concurrent.futures import ThreadPoolExecutor

import pytest

from crucjax.jaxutil.shelf import Shelf, users_shelf

posix = pytest.mark.skipif(not hasattr(os, "getuid"), reason="needs POSIX permissions")


@pytest.fixture
def shelf(tmp_path):
    return Shelf(tmp_path / "shelf", 1000)


@pytest.mark.parametrize(
    "damage", [lambda b: b[:-1], lambda b: b"", lambda b: b[:40] + b"!" + b[41:], lambda b: b + b]
)
def test_a_damaged_entry_is_not_handed_out_and_can_be_replaced(shelf, damage):
    shelf.write("a", b"x" * 50)
    (path,) = shelf.folder.iterdir()
    path.write_bytes(damage(path.read_bytes()))
    assert shelf.read("a") is None
    shelf.write("a", b"y")
    assert shelf.read("a") == b"y"


def test_an_entry_under_another_name_is_not_handed_out(shelf):
    shelf.write("a", b"x")
    (shelf.folder / "a.program").rename(shelf.folder / "b.program")
    assert shelf.read("b") is None


def test_the_entries_used_longest_ago_make_room_and_other_files_stay(shelf):
    for age, name in enumerate("abc"):
        shelf.write(name, bytes(300))
        os.utime(shelf.folder / f"{name}.program", (age, age))
    for name in "notes.txt", "old.partial":
        (shelf.folder / name).write_bytes(bytes(2000))
        os.utime(shelf.folder / name, (0, 0))
    shelf.read("a")
    shelf.write("d", bytes(300))
    assert {path.stem for path in shelf.folder.iterdir()} == {"a", "c", "d", "notes"}


@posix
def test_only_the_user_can_read_or_write_it(shelf):
    shelf.write("a", b"x")
    assert stat.S_IMODE(shelf.folder.stat().st_mode) == 0o700
    assert stat.S_IMODE((shelf.folder / "a.program").stat().st_mode) == 0o600


@posix
@pytest.mark.parametrize("opened", [".", "a.program"])
def test_what_others_could_have_written_is_not_trusted(shelf, opened):
    shelf.write("a", b"x")
    (shelf.folder / opened).chmod(0o777)
    assert shelf.read("a") is None


@posix
def test_another_users_folder_is_left_alone(shelf, monkeypatch):
    shelf.write("a", b"x")
    monkeypatch.setattr(os, "getuid", lambda: shelf.folder.stat().st_uid + 1)
    shelf.write("b", b"y")
    assert shelf.read("a") is None
    assert not (shelf.folder / "b.program").exists()


def test_a_folder_that_cannot_be_made_is_no_error(tmp_path):
    (tmp_path / "file").touch()
    shelf = Shelf(tmp_path / "file" / "shelf", 1000)
    shelf.write("a", b"x")
    assert shelf.read("a") is None


def test_a_reader_among_writers_sees_only_whole_entries(tmp_path):
    shelf, contents = Shelf(tmp_path, 10**6), [bytes([n]) * 50_000 for n in range(40)]

    def write_and_read(content):
        shelf.write("a", content)
        return shelf.read("a")

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(write_and_read, contents)) <= set(contents)


def test_the_environment_moves_it_sizes_it_and_turns_it_off(tmp_path, monkeypatch):
    monkeypatch.setenv("CRUCJAX_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("CRUCJAX_CACHE_MB", "3")
    assert vars(users_shelf("elsewhere")) == {"folder": tmp_path, "limit": 3 * 2**20}
    monkeypatch.delenv("CRUCJAX_CACHE_DIR")
    assert users_shelf(str(tmp_path)).folder == tmp_path / "crucjax"
    monkeypatch.setenv("CRUCJAX_CACHE_MB", "0")
    assert users_shelf(None) is None
    monkeypatch.setenv("CRUCJAX_CACHE_MB", "1GB")
    with pytest.raises(ValueError, match="CRUCJAX_CACHE_MB must be a whole number"):
        users_shelf(None)
