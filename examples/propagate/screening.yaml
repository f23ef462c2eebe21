# A wider gap, W continued by its dielectric tail as far as 8 Å, and tables of how W and Δρ decay.
model:
  tb: models/salt_tb.dat
  filled_bands: 3
  bare: models/salt_bare.txt
  screened: models/salt_screened.txt
theory: hsex
kmesh: [8, 8, 8]
scissor_ev: 0.5
screening: {tail_eps_inf: 2.0, cutoff_angstrom: 8}
decay: true
absorption: {broadening_ev: 0.5, max_ev: 20}
