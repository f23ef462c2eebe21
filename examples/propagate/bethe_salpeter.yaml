# The same spectrum without propagating, the exciton's binding energy and the whole tensor.
model:
  tb: models/salt_tb.dat
  filled_bands: 3
  bare: models/salt_bare.txt
  screened: models/salt_screened.txt
theory: hsex
kmesh: [8, 8, 8]
absorption: {method: lanczos, tensor: true, broadening_ev: 0.3, max_ev: 20}
