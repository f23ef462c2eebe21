"""MPI and the daemon open ports, so the tests run them in a network namespace that has only loopback."""

import importlib.util
import shutil
import subprocess

import pytest

_ISOLATED = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]


def isolated():
    """The start of a command line. The test is skipped where there can be no namespace."""
    if not shutil.which("unshare") or subprocess.run([*_ISOLATED, "true"], capture_output=True).returncode:
        pytest.skip("needs `unshare -rn` and `ip`")
    return list(_ISOLATED)


def mpirun(ranks):
    if not (shutil.which("mpirun") and importlib.util.find_spec("mpi4py")):
        pytest.skip("needs mpirun and mpi4py")
    return [*isolated(), "mpirun", "--allow-run-as-root", "--oversubscribe", "--bind-to", "none", "-np", str(ranks)]
