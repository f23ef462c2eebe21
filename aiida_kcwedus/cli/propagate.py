"""`kcwedus propagate`."""

from pathlib import Path
from typing import Any

import click

from aiida_kcwedus.cli.engine import engine_options, engine_runtime

_FIGURES = {"gap_ev": "gap", "first_peak_ev": "first peak", "binding_energy_ev": "exciton binding energy"}


@click.command()
@engine_options
@click.option("--overwrite", is_flag=True, help="Replace another job's checkpoint or results.")
def propagate(job: Path, out: Path, overwrite: bool, **limits: Any) -> None:
    """Currents and spectra of a Wannier model, from a job file or an EDUS input. Resumes from the output folder."""
    with engine_runtime(out, **limits) as runtime:
        from aiida_kcwedus.jobs.propagate.run import run_file

        summary = run_file(job, out, runtime, overwrite=overwrite)
    if runtime.ranks.is_root:
        for warning in summary["warnings"]:
            click.echo(f"Warning: {warning}", err=True)
        for key, name in _FIGURES.items():
            if summary.get(key) is not None:
                click.echo(f"{name}: {summary[key]:.3f} eV")
        click.echo(f"The results are in {out}")
