"""Run the whole chain in this interpreter, with no daemon.

With Quantum ESPRESSO 7.2, aiida-quantumespresso prints XML schema errors about the functional `PW`. They are harmless.

Usage: verdi run run.py STRUCTURE [OVERRIDES.yaml]
"""

import sys
from pathlib import Path

import ase.io
import yaml
from aiida import engine, orm, plugins

structure = orm.StructureData(ase=ase.io.read(sys.argv[1]))
overrides = yaml.safe_load(Path(sys.argv[2]).read_text()) if sys.argv[2:] else {}

builder = plugins.WorkflowFactory("kcwedus.spectra").get_builder_from_protocol(structure, "fast", overrides)
outputs, node = engine.run_get_node(builder)
if not node.is_finished_ok:
    sys.exit(f"Work chain {node.pk} failed: {node.exit_message}")

summary = outputs["summary"]
print(f"Work chain {node.pk}: gap {summary['gap_ev']:.3f} eV, first peak {summary['first_peak_ev']:.3f} eV")
