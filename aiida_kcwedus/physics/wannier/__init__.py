"""Wannier models: their gauges, images, symmetry and quality."""
