"""Spectra from currents, and the Bethe-Salpeter limit."""
