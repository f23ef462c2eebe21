"""The files of Wannier90 3."""
