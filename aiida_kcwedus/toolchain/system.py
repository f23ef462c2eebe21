"""Run installers, and get what only the system's package manager has."""

import ctypes.util
import fcntl
import os
import shlex
import shutil
import subprocess
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from aiida_kcwedus.errors import KcwedusError


def run_installer(command: Sequence[str | Path], purpose: str) -> None:
    """Run one command quietly. If it fails, say why and which line to run by hand."""
    words = [str(word) for word in command]
    try:
        done = subprocess.run(words, capture_output=True, text=True, stdin=subprocess.DEVNULL, check=False)
        reason = "\n".join((done.stderr or done.stdout).strip().splitlines()[-3:])
        if done.returncode == 0:
            return
    except OSError as error:
        reason = str(error)
    raise KcwedusError(f"could not {purpose}:\n{reason}\nRun this line, then try again:\n  {shlex.join(words)}")


def _apt_install(package: str) -> None:
    as_root = [] if os.geteuid() == 0 else ["sudo", "-n"]
    install = [*as_root, "env", "DEBIAN_FRONTEND=noninteractive", "apt-get", "install", "-y", "-qq", package]
    with suppress(KcwedusError):  # stale lists may still do
        run_installer([*as_root, "apt-get", "update", "-qq"], "update the package lists")
    run_installer(install, f"install {package}")


def install_wannier90(say: Callable[[str], None]) -> str:
    say("Installing Wannier90 from the system's packages")
    with suppress(KcwedusError):
        _apt_install("wannier90")
    if executable := shutil.which("wannier90.x"):
        return executable
    raise KcwedusError(
        "wannier90.x is not on the PATH and could not be installed. Run one of these lines, then try again:\n"
        "  sudo apt-get install wannier90\n"
        "  conda install -c conda-forge wannier90"
    )


def find_openblas(say: Callable[[str], None]) -> str | None:
    """OpenBLAS makes the packaged Quantum ESPRESSO 1.5 times as fast. It runs without it too."""
    if not ctypes.util.find_library("openblas"):
        with suppress(KcwedusError):
            _apt_install("libopenblas0-serial")
    library = ctypes.util.find_library("openblas")
    if not library:
        say("For faster runs: sudo apt-get install libopenblas0-serial, and repeat `kcwedus setup`")
    return library


@contextmanager
def installing_into(folder: Path) -> Iterator[None]:
    """One installer at a time: a second one waits, and then finds the work done."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        lock = (folder / "lock").open("w")
    except OSError as error:
        raise KcwedusError(f"{folder}: nothing can be installed there: {error.strerror}") from error
    with lock:
        with suppress(OSError):  # some network file systems have no locks
            fcntl.flock(lock, fcntl.LOCK_EX)
        yield
