"""`kcwedus export`."""

from pathlib import Path

import click


@click.command()
@click.argument("job", type=click.Path(path_type=Path))
@click.option("--out", required=True, type=click.Path(path_type=Path), help="Folder for EDUS's files.")
def export(job: Path, out: Path) -> None:
    """Write the model and kernels of a `propagate` job as files that EDUS reads, with an input to start from."""
    from aiida_kcwedus.jobs.propagate.export import export_to_edus

    for warning in export_to_edus(job, out):
        click.echo(f"Warning: {warning}", err=True)
    click.echo(f"Set the lasers and times in {out / 'input.json'}, and run EDUS in that folder")
