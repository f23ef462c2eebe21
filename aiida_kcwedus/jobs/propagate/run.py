"""Run a `propagate` job, from its files to its results."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from threadpoolctl import threadpool_limits

from aiida_kcwedus import __version__
from aiida_kcwedus.errors import UnstableError
from aiida_kcwedus.jobs.propagate.analysis import Response, analyse
from aiida_kcwedus.jobs.propagate.bethe_salpeter import solve
from aiida_kcwedus.jobs.propagate.folder import Checkpoint, Folder, fingerprint
from aiida_kcwedus.jobs.propagate.memory import require_room_for_mesh, require_room_for_plan
from aiida_kcwedus.jobs.propagate.plan import make_plan
from aiida_kcwedus.jobs.propagate.recording import Recorder
from aiida_kcwedus.jobs.propagate.results import CHECKPOINT_FILE, FORMAT_VERSION, Arrays, write_results
from aiida_kcwedus.jobs.propagate.schema import PropagateJob
from aiida_kcwedus.jobs.propagate.system import build_system, read_parts
from aiida_kcwedus.jobs.propagate.watch import checks, doubts_about_hartree
from aiida_kcwedus.jobs.runtime import Runtime
from aiida_kcwedus.physics.dynamics.system import System
from aiida_kcwedus.physics.spectra.gaps import gaps
from aiida_kcwedus.physics.units import ANGSTROM_PER_BOHR, ATOMIC_TIME_PER_FS, EV_PER_HARTREE
from aiida_kcwedus.physics.wannier.interactions import decay

_RETRIES = 2  # with half the step each, when a step of our own choice fails the watch


def run_job(
    job: PropagateJob, out: Path, runtime: Runtime, *, warnings: list[str] | None = None, overwrite: bool = False
) -> tuple[Arrays, dict[str, Any]]:
    """Start the job, or go on from what `out` holds of it. Returns what `read_response` would."""
    response, parts = Response(warnings=list(warnings or [])), read_parts(job)
    folder = Folder(out, fingerprint(job), overwrite)
    finished, checkpoint = folder.finished(), folder.load()
    if finished and finished[1].get("version") == __version__:
        arrays, summary = finished
    else:
        with threadpool_limits(runtime.threads, "blas"):
            require_room_for_mesh(job, parts[0], runtime)
            system = build_system(job, parts, response.summary, response.warnings)
            _compute(job, system, folder, checkpoint, runtime, response)
        head = {"format_version": FORMAT_VERSION, "version": __version__, "job": folder.job}
        arrays, summary = response.arrays, head | response.summary | {"warnings": response.warnings}
    runtime.ranks.any(False)  # no rank is still reading the folder
    if runtime.ranks.is_root:
        write_results(out, arrays, summary)
        (out / CHECKPOINT_FILE).unlink(missing_ok=True)
    return arrays, summary


def _compute(
    job: PropagateJob, system: System, folder: Folder, checkpoint: Checkpoint, runtime: Runtime, response: Response
) -> None:
    gap, direct_gap = gaps(system.model, system.filled_bands, system.mesh, runtime.ranks)
    response.summary |= {
        "theory": job.theory,
        "kmesh": list(job.kmesh),
        "gap_ev": gap * EV_PER_HARTREE,
        "direct_gap_ev": direct_gap * EV_PER_HARTREE,
        "first_peak_ev": None,
        "checks": {},
    }
    doubts = doubts_about_hartree(system)
    response.warnings += doubts
    if job.decay and system.screened:
        distance, largest = decay(system.model, system.screened.vectors, system.screened.values)
        response.arrays["decay_screened_distance_angstrom"] = distance * ANGSTROM_PER_BOHR
        response.arrays["decay_screened_ev"] = largest * EV_PER_HARTREE
    if job.absorption and job.absorption.method == "lanczos":
        solve(job.absorption, system, direct_gap, runtime, response)
        return
    plan = make_plan(job, system, response.warnings, checkpoint.clock)
    require_room_for_plan(job, system, plan, runtime)
    for retries_left in range(0 if job.time.step_fs else _RETRIES, -1, -1):
        recorder = Recorder(job, system, plan, folder, checkpoint, runtime)
        try:
            records = recorder.record()
            break
        except UnstableError as error:
            if not retries_left:
                raise UnstableError(". Or else ".join([str(error), *doubts])) from None
            plan = replace(plan, clock=plan.clock.halved())
            checkpoint = Checkpoint(seconds=recorder.seconds)
    response.summary |= {
        "checks": checks(system, records, response.warnings),
        "integrator": plan.clock.integrator,
        "step_fs": plan.clock.step / ATOMIC_TIME_PER_FS,
        "sample_fs": plan.clock.spacing / ATOMIC_TIME_PER_FS,
        "steps": plan.steps,
        "propagated_kpoints": int(records[0]["num_kpoints"]),
        "seconds": round(recorder.seconds, 2),
    }
    analyse(job, system, plan, records, response)
