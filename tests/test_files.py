import os
import stat

import pytest

from berthsight.errors import InputError
from berthsight.files import replacing


def write(path, text):
    with replacing(path) as draft:
        draft.write_text(text)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    write(tmp_path / "a.csv", "old")
    with pytest.raises(InputError, match=r"a\.csv: No space"), replacing(tmp_path / "a.csv") as draft:
        draft.write_text("half")
        raise OSError(28, "No space left on device")
    assert [(path.name, path.read_text()) for path in tmp_path.iterdir()] == [("a.csv", "old")]


def test_a_link_is_written_through_and_permissions_stay(tmp_path):
    file, link = tmp_path / "v3.model", tmp_path / "current.model"
    file.touch(0o600)
    link.symlink_to(file.name)
    write(link, "new")
    assert link.is_symlink() and file.read_text() == "new" and stat.S_IMODE(file.stat().st_mode) == 0o600


def test_a_pipe_is_refused_and_not_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with pytest.raises(InputError, match="a device or a pipe"):
        write(tmp_path / "pipe", "text")
    assert (tmp_path / "pipe").is_fifo()


def test_the_longest_name_is_written_and_a_longer_one_refused(tmp_path):
    longest = tmp_path / ("a" * os.pathconf(tmp_path, "PC_NAME_MAX"))
    write(longest, "text")
    with pytest.raises(InputError, match="too long"):
        write(longest.with_name(longest.name + "a"), "text")
    assert list(tmp_path.iterdir()) == [longest]
