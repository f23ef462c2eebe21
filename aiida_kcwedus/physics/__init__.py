"""Arrays in, arrays out, in Hartree atomic units. No I/O."""
