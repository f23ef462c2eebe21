"""What a job needs from the machine it runs on: ranks, threads, memory and a warning before the end."""

import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path

import psutil

from aiida_kcwedus.errors import InputError, OutOfMemoryError
from aiida_kcwedus.physics.ranks import ONE_RANK, Ranks

Progress = Callable[[str, int, int], None]
"""Called with the name of a stage, the units of it that are done, and their total."""

_LAUNCHER_SIZES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "SLURM_STEP_NUM_TASKS")
_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def _no_progress(stage: str, done: int, total: int) -> None:
    """Report nothing."""


def launched_ranks() -> Ranks:
    """MPI's world under `mpirun` or `srun`, and one rank otherwise."""
    size = max(int(value) if (value := os.environ.get(name, "")).isdigit() else 1 for name in _LAUNCHER_SIZES)
    if size == 1:
        return ONE_RANK
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise InputError(f"started on {size} ranks without a working mpi4py: install the `mpi` extra") from error
    if MPI.COMM_WORLD.Get_size() != size:
        raise InputError(f"started on {size} ranks, but mpi4py uses another MPI library than the launcher")
    return Ranks(MPI.COMM_WORLD)


def usable_threads(ranks: Ranks = ONE_RANK) -> int:
    """`OMP_NUM_THREADS` where it is set, else one thread per MPI rank, else every core."""
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    asked = os.environ.get("OMP_NUM_THREADS", "")
    if asked.isdigit() and int(asked) > 0:
        return min(int(asked), cores)
    return cores if ranks.count == 1 else 1


def usable_memory() -> float:
    """Bytes that this process may take, within a container's or a scheduler's limit."""
    limits = [float(psutil.virtual_memory().available)]
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(float(Path(path).read_text()))
    return min(limits)


@dataclass
class Runtime:
    """How one job is run, as opposed to what it computes. None of it changes a result."""

    ranks: Ranks = ONE_RANK
    threads: int = field(default_factory=usable_threads)
    progress: Progress = _no_progress
    max_seconds: float = float("inf")
    memory_bytes: float = field(default_factory=usable_memory)
    checkpoint_seconds: float = 300.0
    _started: float = field(default_factory=time.monotonic, init=False)
    _signalled: bool = field(default=False, init=False)

    def should_stop(self, next_piece_seconds: float = 0.0) -> bool:
        """Whether to checkpoint and stop rather than start the next piece of work. All ranks call it together."""
        late = time.monotonic() - self._started + next_piece_seconds > self.max_seconds
        return self.ranks.any(self._signalled or late)

    def require_memory(self, needed_bytes: float, remedy: str) -> None:
        if self.ranks.any(needed_bytes > self.memory_bytes):
            raise OutOfMemoryError(
                f"the job needs about {needed_bytes / 1e9:.3g} GB per process "
                f"and may use {self.memory_bytes / 1e9:.3g} GB: {remedy}"
            )

    @contextmanager
    def catching_signals(self) -> Iterator[None]:
        """Turn SIGTERM and Ctrl-C into `should_stop`. A second signal acts as usual."""
        if threading.current_thread() is not threading.main_thread():
            yield
            return
        previous = {number: signal.getsignal(number) for number in (signal.SIGTERM, signal.SIGINT)}

        def restore() -> None:
            for number, handler in previous.items():
                signal.signal(number, handler)

        def note(*_: object) -> None:
            self._signalled = True
            restore()

        for number in previous:
            signal.signal(number, note)
        try:
            yield
        finally:
            restore()
