# Transient absorption: the exciton during and after a resonant pump.
model:
  tb: models/salt_tb.dat
  filled_bands: 3
  bare: models/salt_bare.txt
  screened: models/salt_screened.txt
theory: hsex
kmesh: [6, 6, 6]
pulses:
  - {intensity_wcm2: 3.0e+11, energy_ev: 6.5, duration_fs: 4.0, polarization: [1, 0, 0]}
absorption: {polarization: [1, 0, 0], broadening_ev: 0.5, max_ev: 15, probe_at_fs: [2, 5]}
