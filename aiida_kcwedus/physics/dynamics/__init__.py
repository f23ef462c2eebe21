"""Real-time propagation of the density matrix."""
