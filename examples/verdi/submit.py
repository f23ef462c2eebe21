"""Hand the whole chain to the daemon, which `verdi daemon start` starts.

Usage: verdi run submit.py STRUCTURE [OVERRIDES.yaml]
"""

import sys
from pathlib import Path

import ase.io
import yaml
from aiida import engine, orm, plugins

structure = orm.StructureData(ase=ase.io.read(sys.argv[1]))
overrides = yaml.safe_load(Path(sys.argv[2]).read_text()) if sys.argv[2:] else {}

builder = plugins.WorkflowFactory("kcwedus.spectra").get_builder_from_protocol(
    structure, "fast", overrides, options={"default": {"max_wallclock_seconds": 3600}}
)
builder.metadata.label = structure.get_formula()
node = engine.submit(builder)

print(f"Submitted as {node.pk}. Follow it with `verdi process report {node.pk}`.")
print(f"When it has finished: kcwedus report {node.pk} --out DIR")
