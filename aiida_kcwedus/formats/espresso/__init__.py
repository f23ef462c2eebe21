"""The files of Quantum ESPRESSO 7.2 to 7.5 that describe a ground state."""
