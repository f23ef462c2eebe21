"""Optical absorption and high harmonics with excitons, from first principles, through AiiDA."""

__version__ = "0.1.0"
