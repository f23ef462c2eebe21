"""`kcwedus run`: the whole work chain for one structure."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from aiida_kcwedus.cli import profile as profiles
from aiida_kcwedus.cli.inputs import Request, chain_options, output_folder
from aiida_kcwedus.errors import KcwedusError

if TYPE_CHECKING:
    from aiida import orm
    from aiida.engine import ProcessBuilder


@click.command()
@click.argument("structure", type=click.Path(path_type=Path))
@chain_options
def run(
    structure: Path, out: Path | None, submit: bool, cache: bool, dry_run: bool, profile: str | None, **flags: Any
) -> None:
    """Compute the spectra of one crystal.

    STRUCTURE is a CIF, a POSCAR, an extended XYZ or a pw.x input.
    """
    profiles.load(profile)
    from aiida_kcwedus.cli.watch import watch
    from aiida_kcwedus.workflows.foreground import foreground

    builder = Request.from_flags(**flags).builder(structure)
    print_plan(builder)
    if dry_run:
        return
    if submit:
        node = profiles.submit(builder)
        click.echo(f"Submitted as {node.pk}. Follow it with `verdi process status {node.pk}`.")
        click.echo(f"When it has finished: kcwedus report {node.pk} --out {out or 'DIR'}")
        return
    folder = output_folder(out)
    with foreground(cache) as runner:
        node = runner.start(builder)
        click.echo(f"Running as {node.pk}: `verdi process status {node.pk}` shows the tree.")
        watch(runner, node)
    finish(node, folder)


def print_plan(builder: "ProcessBuilder") -> None:
    import yaml

    settings = yaml.safe_dump(builder.parameters.get_dict(), default_flow_style=None, sort_keys=False, width=110)
    click.echo(
        f"# {builder.structure.get_formula()}: the settings. --set or --overrides changes any of them.\n{settings}"
    )


def finish(node: "orm.ProcessNode", folder: Path) -> None:
    from aiida_kcwedus.report.verdict import judge
    from aiida_kcwedus.workflows.results import write_results

    result = write_results(node, folder)
    if result.failure:
        raise KcwedusError(f"{result.failure} (exit code {node.exit_status}; see `verdi process report {node.pk}`)")
    verdict = judge(result)
    click.echo("\n  ".join([verdict.headline, *verdict.reasons]))
    click.echo(f"The results are in {folder}. Open {folder / 'report.html'}.")
