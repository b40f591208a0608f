import os

import pytest

from rsu_decoder.common.files import replace_file

pytestmark = pytest.mark.skipif(os.name != "posix", reason="owners, links and pipes")


def test_a_change_by_root_leaves_the_file_its_owners(tmp_path):
    if os.geteuid():
        pytest.skip("only root can give a file away")
    (path := tmp_path / "secrets.json").touch()
    os.chown(path, 1234, 5678)
    replace_file(path, b"new", private=True)
    status = path.stat()
    assert (status.st_uid, status.st_gid, status.st_mode & 0o777) == (1234, 5678, 0o600)


def test_a_link_stays_a_link(tmp_path):
    (target := tmp_path / "kept elsewhere").touch()
    (link := tmp_path / "network.toml").symlink_to(target)
    replace_file(link, b"new")
    assert (link.is_symlink(), target.read_bytes()) == (True, b"new")


def test_a_pipe_is_written_to(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        replace_file(pipe, b"new")
        assert (pipe.is_fifo(), reader.read()) == (True, b"new")


def test_a_failure_names_the_file_and_not_its_draft(tmp_path):
    path = tmp_path.resolve() / "absent" / "out.csv"
    with pytest.raises(FileNotFoundError) as failure:
        replace_file(path, b"")
    assert failure.value.filename == str(path)
