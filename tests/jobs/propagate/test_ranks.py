"""The number of MPI ranks changes no result. MPI runs in a network namespace of its own."""

import importlib.util
import os
import shutil
import subprocess
import sys

import pytest

from aiida_kcwedus.errors import StoppedError
from aiida_kcwedus.jobs.propagate.results import read_response
from tests.jobs.propagate.models import SALT, distance
from tests.jobs.propagate.test_checkpoints import DRIVEN, assert_same, stopping_after

ISOLATED = ["unshare", "-rn", "sh", "-c", 'ip link set lo up && exec "$@"', "sh"]
LANCZOS = {"absorption": {"method": "lanczos", "broadening_ev": 0.5}}
SCRIPT = """
import sys
from aiida_kcwedus.cli import main
for name in sys.argv[1:]:
    main(["propagate", name + ".yaml", "--out", name, "--no-report"], standalone_mode=False)
"""


@pytest.fixture
def mpirun(tmp_path):
    if not (shutil.which("mpirun") and shutil.which("unshare") and importlib.util.find_spec("mpi4py")):
        pytest.skip("needs mpirun, mpi4py and unshare")
    if subprocess.run([*ISOLATED, "true"], capture_output=True).returncode:
        pytest.skip("cannot make a network namespace")
    allowed = ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM", "OMPI_MCA_rmaps_base_oversubscribe")
    environment = os.environ | dict.fromkeys((*allowed, "OMPI_MCA_mpi_yield_when_idle", "OMP_NUM_THREADS"), "1")
    environment["PRTE_MCA_rmaps_default_mapping_policy"] = ":oversubscribe"

    def _run(ranks, *names):
        arguments = [*ISOLATED, "mpirun", "-n", str(ranks), sys.executable, "-c", SCRIPT, *names]
        return subprocess.run(arguments, cwd=tmp_path, env=environment, capture_output=True, text=True, timeout=600)

    return _run


@pytest.mark.parametrize("ranks", [2, 3])
def test_ranks_agree_and_resume_a_serial_checkpoint(run, job_file, mpirun, tmp_path, ranks):
    for name, keys in {"driven": DRIVEN, "resumed": DRIVEN, "lanczos": LANCZOS}.items():
        job_file({"model": SALT, "kmesh": [7, 7, 7], **keys}, f"{name}.yaml")
    with pytest.raises(StoppedError):
        run(SALT, 7, tmp_path / "resumed", stopping_after(4), **DRIVEN)
    result = mpirun(ranks, "driven", "resumed", "lanczos")
    assert result.returncode == 0, result.stderr
    assert result.stdout.count("The results are in") == 3
    serial = run(SALT, 7, **DRIVEN)[0]
    for name in ("driven", "resumed"):
        assert_same(read_response(tmp_path / name / "response.npz")[0], serial)
    # Lanczos amplifies rounding, so its chains agree only as far as they have converged.
    epsilon = read_response(tmp_path / "lanczos/response.npz")[0]["epsilon"]
    assert distance(epsilon, run(SALT, 7, **LANCZOS)[0]["epsilon"]) < 1e-4
