import os
import signal

import pytest

from aiida_kcwedus.cli import progress
from aiida_kcwedus.jobs.runtime import Runtime, usable_threads


def test_a_piece_that_would_pass_the_wall_time_is_not_begun():
    runtime = Runtime(max_seconds=1e6)
    assert not runtime.should_stop(1.0) and runtime.should_stop(1e6)


@pytest.mark.parametrize("number", [signal.SIGTERM, signal.SIGINT])
def test_only_the_first_signal_is_caught(number):
    runtime, usual = Runtime(), signal.getsignal(number)
    with runtime.catching_signals():
        signal.raise_signal(number)
        assert runtime.should_stop() and signal.getsignal(number) is usual


@pytest.mark.parametrize(("asked", "threads"), [("2", 2), ("99", 4), ("0", 4), ("many", 4)])
def test_threads_follow_the_environment_within_the_cores(monkeypatch, asked, threads):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(4), raising=False)
    monkeypatch.setenv("OMP_NUM_THREADS", asked)
    assert usable_threads() == threads


def test_a_log_gets_few_lines_with_the_time_left(monkeypatch, capsys):
    clock = iter([0, 0, 1, 20, 21])
    monkeypatch.setattr(progress, "time", type("Clock", (), {"monotonic": lambda: next(clock)}))
    with progress.progress_display() as report:
        for done in (0, 1, 20, 100):
            report("probe", done, 100)
    assert capsys.readouterr().out == "probe: 20 of 100, 0:01:20 left\nprobe: 100 of 100\n"
