"""Feed damaged files to every reader: `python -m tests.fuzz --help`."""
