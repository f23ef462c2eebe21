"""`kcwedus subspace`: the step that the Wannier90 CalcJob runs first, where the large overlap files are."""

from pathlib import Path

import click


@click.command(hidden=True)
@click.argument("definition", type=click.Path(path_type=Path))
@click.argument("source")
@click.argument("target")
def subspace(definition: Path, source: str, target: str) -> None:
    """Write TARGET.mmn, .amn and .eig for a subspace of the bands in SOURCE.mmn, .amn and .eig."""
    from aiida_kcwedus.jobs.runtime import launched_ranks
    from aiida_kcwedus.jobs.subspace import cut_subspace

    if launched_ranks().is_root:
        cut_subspace(definition, source, target)
