"""One module per file format: files in, arrays in Hartree atomic units out."""
