"""Ranks as real processes, and the lock on a run's folder."""

import errno
import fcntl
import os
import signal
import socket
import time
from datetime import timedelta
from types import SimpleNamespace

import psutil
import pytest
import torch.distributed as dist
from runs import processes

from srs_lightning import SRSError
from srs_lightning.distributed import collectives, folder_lock
from srs_lightning.distributed.collectives import Ranks, Task
from srs_lightning.distributed.folder_lock import owning
from srs_lightning.distributed.watchdog import watchdog
from srs_lightning.files import is_there, write_once


def join(work, folder, rank, size):
    os.environ["GLOO_SOCKET_IFNAME"] = "lo"
    store = dist.FileStore(str(folder / "meeting"), size)
    dist.init_process_group("gloo", store=store, rank=rank, world_size=size, timeout=timedelta(seconds=30))
    dist.barrier()
    dist.distributed_c10d._set_pg_timeout(timedelta(seconds=0.5))
    work(Ranks(rank, size), folder)
    dist.destroy_process_group()


def exit_codes(work, folder, size):
    ranks = [processes().Process(target=join, args=(work, folder, rank, size)) for rank in range(size)]
    for process in ranks:
        process.start()
    for process in ranks:
        process.join(120)
        process.kill()
    return [process.exitcode for process in ranks]


def leave_the_watchdog(ranks, folder):
    launcher = SimpleNamespace(procs=[], launch=lambda _: None)
    strategy = SimpleNamespace(launcher=launcher, cluster_environment=None, setup_environment=None)
    before = psutil.Process().num_threads()
    with pytest.raises(KeyboardInterrupt) as kept, watchdog(SimpleNamespace(strategy=strategy)):
        raise KeyboardInterrupt
    time.sleep(0.5)  # a joined thread takes a moment to vanish
    assert psutil.Process().num_threads() == before, kept


def test_the_watchdog_leaves_no_thread_that_could_abort_the_exit(tmp_path):
    assert exit_codes(leave_the_watchdog, tmp_path, 2) == [0, 0]


def tasks_in(folder, ranks, sizes):
    def do(path):
        with path.open("a") as file:
            file.write(str(ranks.rank))

    paths = [folder / f"task-{index}" for index in range(len(sizes))]
    return [Task(path.exists, lambda path=path: do(path), size) for path, size in zip(paths, sizes, strict=True)]


def work_together(ranks, folder):
    time.sleep(ranks.rank)  # longer than the default group waits
    assert ranks.gather({"rank": ranks.rank}) == [{"rank": rank} for rank in range(3)]
    assert ranks.on_rank_zero(lambda: time.sleep(1) or ranks.rank) == 0

    tasks = tasks_in(folder, ranks, [1, 9, 5, 7, 3, 8, 2])
    ranks.finish(tasks, "", "task")
    assert all(task.is_done() for task in tasks)


@pytest.mark.slow
def test_ranks_wait_for_a_slow_one_and_stride_over_what_is_missing_by_size(tmp_path):
    (tmp_path / "task-3").write_text("before")
    assert exit_codes(work_together, tmp_path, 3) == [0, 0, 0]
    assert [path.read_text() for path in sorted(tmp_path.glob("task-*"))] == ["2", "0", "2", "before", "0", "1", "1"]


def work_on_separate_disks(ranks, folder):
    collectives._SECONDS_TO_APPEAR = 0.2
    (folder / str(ranks.rank)).mkdir()
    with pytest.raises(SRSError, match="must share one folder"):
        ranks.finish(tasks_in(folder / str(ranks.rank), ranks, [1, 1]), "", "task")
    os._exit(0)


@pytest.mark.slow
def test_nodes_that_share_no_folder_are_told_so(tmp_path):
    assert exit_codes(work_on_separate_disks, tmp_path, 2) == [0, 0]


def test_the_bar_counts_what_was_done_before_and_is_absent_if_nothing_is_left(tmp_path, capsys):
    (tmp_path / "task-0").touch()
    Ranks().finish(tasks_in(tmp_path, Ranks(), [1, 1, 1]), "Working", "task")
    shown = capsys.readouterr().err
    assert "1/3" in shown and "3/3" in shown
    Ranks().finish(tasks_in(tmp_path, Ranks(), [1, 1, 1]), "Working", "task")
    assert not capsys.readouterr().err


@pytest.mark.parametrize("has_links", [True, False])
def test_the_first_writer_of_a_shared_file_wins(tmp_path, monkeypatch, has_links):
    def refuse(*arguments):
        raise OSError(errno.EPERM, "Operation not permitted")

    if not has_links:
        monkeypatch.setattr(os, "link", refuse)
    (tmp_path / ".file.killed.partial").touch()
    write_once(tmp_path / "file", "first")
    write_once(tmp_path / "file", "second")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["first"]


def test_a_file_is_found_though_the_client_remembers_that_it_was_missing(tmp_path, monkeypatch):
    path = tmp_path / "rewards" / "shard"
    write_once(path, "")
    remembered, exists, scandir = {path, path.parent}, type(path).exists, os.scandir

    def forget_and_scan(folder):
        remembered.difference_update([each for each in remembered if each.parent == folder])
        return scandir(folder)

    monkeypatch.setattr(type(path), "exists", lambda self: not remembered & {self, *self.parents} and exists(self))
    monkeypatch.setattr(os, "scandir", forget_and_scan)
    assert not path.exists() and is_there(path) and not is_there(tmp_path / "other" / "shard")


def test_a_folder_without_flock_has_one_owner_at_a_time(tmp_path, monkeypatch):
    def refuse(*arguments):
        raise OSError(errno.ENOLCK, os.strerror(errno.ENOLCK))

    monkeypatch.setattr(fcntl, "flock", refuse)
    monkeypatch.setattr(folder_lock, "_LEASE_SECONDS", 2)
    for _ in range(2):
        with owning(tmp_path), pytest.raises(SRSError, match="another run is using"), owning(tmp_path):
            pass


def die_as_the_owner(folder, host):
    folder_lock._LEASE_SECONDS, socket.gethostname = 1, lambda: host
    with owning(folder):
        os.kill(os.getpid(), signal.SIGKILL)


@pytest.mark.slow
@pytest.mark.parametrize("host", [socket.gethostname(), "another-node"], ids=["here", "elsewhere"])
def test_a_killed_owner_frees_the_folder(tmp_path, monkeypatch, caplog, host):
    owner = processes().Process(target=die_as_the_owner, args=(tmp_path, host))
    owner.start()
    owner.join()
    assert owner.exitcode == -signal.SIGKILL and host in (tmp_path / ".locks/owner").read_text()
    monkeypatch.setattr(folder_lock, "_LEASE_SECONDS", 1)
    with caplog.at_level("INFO", "srs_lightning"), owning(tmp_path):
        assert ("Waiting" in caplog.text) == (host == "another-node")
