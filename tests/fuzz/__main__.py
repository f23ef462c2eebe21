import resource
import sys
import tempfile
import time
from pathlib import Path

import click
from threadpoolctl import threadpool_limits

from tests.fuzz.targets import find_targets
from tests.fuzz.trial import run_trial

_ADDRESS_SPACE = 4 * 2**30  # so that a reader which trusts a header fails here, and spares the machine


@click.command()
@click.argument("readers", nargs=-1)
@click.option("--seconds", default=2.0, show_default=True, help="CPU time for each reader.")
@click.option("--seed", default=0, show_default=True, help="The first trial's seed. Each further trial adds one.")
@click.option("--samples", multiple=True, type=click.Path(exists=True, path_type=Path), help="A real run's folder.")
@click.option("--keep", type=click.Path(path_type=Path), help="A folder for the files that showed a fault.")
def main(readers, seconds, seed, samples, keep):
    """Damage sample files and read them, with all READERS unless some are named.

    A traceback, a warning, a hang, NaN in a result and a message that is not one short line are faults.
    To repeat a trial, give its reader and seed, and --seconds 0.
    """
    threadpool_limits(1)
    if sys.platform == "linux":
        resource.setrlimit(resource.RLIMIT_AS, (_ADDRESS_SPACE, resource.getrlimit(resource.RLIMIT_AS)[1]))
    with tempfile.TemporaryDirectory() as scratch:
        targets = find_targets(Path(scratch), samples)
        if unknown := set(readers) - set(targets):
            raise click.BadParameter(f"{', '.join(unknown)}; the readers are {', '.join(targets)}")
        faults = sum(_fuzz(name, *targets[name], seconds, seed, scratch, keep) for name in readers or targets)
    sys.exit(bool(faults))


def _fuzz(name, samples, read, seconds, first_seed, scratch, keep):
    if not samples:
        click.echo(f"{name:14} not tried: it has no sample. Name a real run with --samples")
        return 0
    end, count, refused, faults = time.process_time() + seconds, 0, 0, {}
    while not count or time.process_time() < end:
        trial = run_trial(name, samples, read, first_seed + count, scratch)
        if trial.fault:
            faults.setdefault(trial.fault[:50], (first_seed + count, trial))
        count, refused = count + 1, refused + trial.refused
    click.echo(f"{name:14} {count:6} trials {refused:6} refused {len(faults):3} kinds of fault")
    for seed, trial in faults.values():
        click.echo(f"    seed {seed}, {trial.sample.name}: {trial.fault}")
        if keep:
            keep.mkdir(parents=True, exist_ok=True)
            (keep / f"{name}-{seed}-{trial.sample.name}").write_bytes(trial.data)
    return len(faults)


if __name__ == "__main__":
    main()
