"""`kcwedus propagate`: from a job and a model in files to currents and spectra in files."""
