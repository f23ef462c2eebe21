# The absorption spectrum, with an exciton below the gap of 8 eV.
model:
  tb: models/salt_tb.dat
  filled_bands: 3
  bare: models/salt_bare.txt
  screened: models/salt_screened.txt
theory: hsex
kmesh: [8, 8, 8]
absorption: {polarization: [1, 0, 0], broadening_ev: 0.3, max_ev: 20}
