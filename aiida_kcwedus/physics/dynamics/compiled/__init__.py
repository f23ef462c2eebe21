"""The propagator's inner loops, compiled by Numba.

A Hermitian matrix is packed into one real matrix, its real part plus its imaginary part. Each entry is a vector
that holds `LANES` k-points side by side. Routines take addresses, counted in doubles rather than bytes.
"""
