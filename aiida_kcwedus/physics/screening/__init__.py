"""Bare and screened Coulomb interactions of Wannier densities, by DFPT."""
