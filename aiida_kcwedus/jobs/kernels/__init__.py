"""The job of `kcwedus kernels`: V and W, the screening parameters, or the Koopmans Hamiltonian."""
