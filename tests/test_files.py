import errno
import os
import signal

import pytest
import torch

from torch_zo import files, signals


def folder(path, text):
    path.mkdir()
    (path / "part").write_text(text)


@pytest.mark.parametrize(
    "error",
    [
        OSError(errno.ENOSPC, "full"),
        Exception("x (os error 28)"),
        RuntimeError("unexpected pos 7 vs 5"),
    ],
)
def test_a_failed_write_names_the_file_and_leaves_the_old_one_alone(tmp_path, error):
    folder(path := tmp_path / "model", "old")
    named = pytest.raises(OSError, match="Cannot write .*model: (full|No space|the file was cut)")
    with named, files.replacing(path) as spare:
        folder(spare, "new")
        raise error
    assert os.listdir(tmp_path) == ["model"] and (path / "part").read_text() == "old"


def test_a_link_and_a_private_mode_are_kept(tmp_path):
    (real := tmp_path / "real").touch(0o600)
    (link := tmp_path / "link").symlink_to(real)
    files.save([1], link)
    assert link.is_symlink() and torch.load(real) == [1] and real.stat().st_mode & 0o77 == 0


@pytest.mark.skipif(not hasattr(os, "fork"), reason="it kills a child")
@pytest.mark.parametrize("renames, left", [(0, "old"), (1, "old"), (2, "new")])
def test_a_kill_at_any_point_leaves_one_whole_folder(tmp_path, renames, left):
    folder(path := tmp_path / "model", "old")
    if not (child := os.fork()):
        done = []

        def rename(*names):
            if len(done) < renames:
                done.append(real(*names))
            if len(done) == renames:
                os._exit(0)

        real, os.rename, os.replace = os.rename, rename, rename
        with files.replacing(path) as spare:
            folder(spare, "new")
        os._exit(1)
    assert os.waitpid(child, 0)[1] == 0
    files.recover(path)
    assert os.listdir(tmp_path) == ["model"] and (path / "part").read_text() == left


def test_signals_wait_but_for_a_second_ctrl_c_and_an_ignored_one_stays_so():
    usual = signal.signal(signal.SIGHUP, signal.SIG_IGN)
    signal.signal(signal.SIGINT, signal.default_int_handler)
    with signals.as_ctrl_c(), signals.deferred() as must_stop:
        signal.raise_signal(signal.SIGHUP)
        assert not must_stop()
        for number in signal.SIGTERM, signal.SIGTERM, signal.SIGINT:
            signal.raise_signal(number)
        assert must_stop()
        with pytest.raises(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
    assert signal.getsignal(signal.SIGTERM) == signal.SIG_DFL
    assert signal.signal(signal.SIGHUP, usual) == signal.SIG_IGN
