"""Validated job descriptions, and running them from files."""
