"""Progress with the time left: a bar on a terminal, plain lines in a log."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta

_SECONDS_BETWEEN_LINES = 15.0


@contextmanager
def progress_display(enabled: bool = True, plain: bool = False) -> Iterator[Callable[[str, int, int], None]]:
    if not enabled:
        yield lambda *_: None
    elif sys.stdout.isatty() and not plain:
        with _bars() as update:
            yield update
    else:
        yield _Lines()


@contextmanager
def _bars() -> Iterator[Callable[[str, int, int], None]]:
    from rich.progress import Progress, TaskID

    tasks: dict[str, TaskID] = {}
    with Progress() as display:

        def update(stage: str, done: int, total: int) -> None:
            if stage not in tasks:
                tasks[stage] = display.add_task(stage)
            display.update(tasks[stage], completed=done, total=total)

        yield update


class _Lines:
    def __init__(self) -> None:
        self._first_seen: dict[str, tuple[float, int]] = {}
        self._last_line = time.monotonic()

    def __call__(self, stage: str, done: int, total: int) -> None:
        now = time.monotonic()
        started, done_before = self._first_seen.setdefault(stage, (now, done))
        if done >= total:
            print(f"{stage}: {total} of {total}", flush=True)
        elif done > done_before and now - self._last_line > _SECONDS_BETWEEN_LINES:
            left = timedelta(seconds=round((now - started) * (total - done) / (done - done_before)))
            print(f"{stage}: {done} of {total}, {left} left", flush=True)
            self._last_line = now
