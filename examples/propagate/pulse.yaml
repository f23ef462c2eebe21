# The current that a resonant pulse drives.
model:
  tb: models/salt_tb.dat
  filled_bands: 3
  bare: models/salt_bare.txt
  screened: models/salt_screened.txt
theory: hsex
kmesh: [8, 8, 8]
pulses:
  - {intensity_wcm2: 1.0e+12, energy_ev: 7.0, duration_fs: 4.0, polarization: [1, 2, 3]}
time: {end_fs: 6.0, step_fs: 0.005, sample_fs: 0.02}
