"""`python -m aiida_kcwedus` is the `kcwedus` command."""

from aiida_kcwedus.cli import main

main(prog_name="kcwedus")
