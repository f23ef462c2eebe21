"""`kcwedus kernels`."""

from pathlib import Path
from typing import Any

import click

from aiida_kcwedus.cli.engine import engine_options, engine_runtime


@click.command()
@engine_options
def kernels(job: Path, out: Path, **limits: Any) -> None:
    """Compute the kernels V and W, or α.

    JOB names the files of pw.x and Wannier90. A run resumes from the output folder.
    """
    with engine_runtime(out, **limits) as runtime:
        from aiida_kcwedus.jobs.kernels.run import run_kernels
        from aiida_kcwedus.jobs.kernels.schema import KernelsJob
        from aiida_kcwedus.jobs.loading import load_job

        run_kernels(load_job(job, KernelsJob), out, runtime)
        if runtime.ranks.is_root:
            click.echo(f"The results are in {out}")
