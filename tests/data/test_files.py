"""The one writer, through each kind of output."""

import contextlib
import os
import signal
import stat
import threading

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import bridgejax as bj
from bridgejax.cli.output import write_chart, write_table
from bridgejax.data import archive
from bridgejax.data.files import make_folder, writing
from bridgejax.data.spreadsheets import Workbook

resource = pytest.importorskip("resource")
NUMBERS = np.random.default_rng(0).normal(size=400)


def saved(path):
    archive.write(path, "numbers", {"values": NUMBERS})


def chart(path):
    figure = Figure((2, 2))
    figure.figimage(NUMBERS.reshape(20, 20))
    write_chart(figure, path)


def table(path):
    write_table(pd.DataFrame(NUMBERS), path)


def workbook(path):
    book = Workbook()
    sheet = book.sheet("numbers")
    for row, number in enumerate(NUMBERS):
        book.put(sheet, row, 0, number)
    book.save(path)


every_output = pytest.mark.parametrize("write", [saved, chart, table, workbook])


@contextlib.contextmanager
def disk_with_room_for(size):
    handler = signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.fixture
def old(tmp_path):
    path = tmp_path / "result"
    path.write_bytes(b"old")
    return path


@every_output
def test_a_disk_that_fills_at_any_point_leaves_the_old_file(write, old):
    write(old)
    whole = old.read_bytes()
    for size in (1, 100, len(whole) // 2, len(whole) - 30):
        with (
            pytest.raises(bj.DataError, match=r"Cannot write .*result"),
            disk_with_room_for(size),
        ):
            write(old)
        assert old.read_bytes() == whole
        assert list(old.parent.iterdir()) == [old]


@every_output
@pytest.mark.parametrize("mode", [0o600, 0o664])
def test_a_links_target_is_replaced_and_keeps_its_mode(write, mode, old):
    old.chmod(mode)
    os.utime(old, (0, 0))
    link = old.with_name("link")
    link.symlink_to(old.name)
    write(link)
    assert link.is_symlink()
    assert old.stat().st_size > 1000 and old.stat().st_mtime > 0
    assert stat.S_IMODE(old.stat().st_mode) == mode


def test_no_one_else_can_read_a_private_file_while_it_is_written(old):
    old.chmod(0o600)
    with writing(old):
        assert [x.stat().st_mode & 0o077 for x in old.parent.iterdir()] == [0, 0]


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give a file away")
def test_the_owner_and_the_group_are_kept(old):
    os.chown(old, 1234, 5678)
    saved(old)
    assert (old.stat().st_uid, old.stat().st_gid) == (1234, 5678)


def test_a_read_only_file_is_refused(old, monkeypatch):
    old.chmod(0o444)
    if os.geteuid() == 0:  # root may write to anything
        monkeypatch.setattr(os, "access", lambda *_: False)
    with pytest.raises(bj.DataError, match="read-only"):
        saved(old)
    assert old.read_bytes() == b"old"


@pytest.mark.parametrize("umask", [0o022, 0o077, 0o002])
def test_a_new_file_follows_the_umask_whatever_its_name(umask, tmp_path):
    target = tmp_path / ("x" * 255)
    (tmp_path / "dangling").symlink_to(target)
    before = os.umask(umask)
    try:
        saved(tmp_path / "dangling")
    finally:
        os.umask(before)
    assert stat.S_IMODE(target.stat().st_mode) == 0o666 & ~umask


def test_an_interruption_leaves_the_old_file(old):
    with pytest.raises(KeyboardInterrupt), writing(old) as file:
        file.write(b"new")
        raise KeyboardInterrupt
    assert [path.read_bytes() for path in old.parent.iterdir()] == [b"old"]


def test_a_pipe_is_sent_the_content_and_stays_a_pipe(old):
    pipe = old.with_name("pipe")
    os.mkfifo(pipe)
    reader = threading.Thread(
        target=lambda: old.write_bytes(pipe.read_bytes()), daemon=True
    )
    reader.start()
    saved(pipe)
    reader.join(10)
    assert pipe.is_fifo()
    with archive.reading(old) as (_, content):
        np.testing.assert_array_equal(content["values"], NUMBERS)


def test_an_open_descriptor_is_written_to(old):
    with old.open("rb+") as file:
        table(f"/dev/fd/{file.fileno()}")
        assert len(file.read()) > 1000


def test_what_cannot_be_a_file_is_named(old):
    loop = old.with_name("loop")
    loop.symlink_to(loop)
    for path in (old.parent, old / "inside", old.parent / "missing" / "file", loop):
        with pytest.raises(bj.DataError, match=f"Cannot write {path}"):
            saved(path)
    with pytest.raises(bj.DataError, match="Cannot write"):
        make_folder(old)
