# A circular Gaussian pulse, then a tabulated one. The current is the paper's, from H alone.
model:
  tb: models/salt_tb.dat
  filled_bands: 3
  bare: models/salt_bare.txt
  screened: models/salt_screened.txt
theory: hsex
kmesh: [8, 8, 8]
pulses:
  - intensity_wcm2: 1.0e+12
    energy_ev: 3.1
    fwhm_fs: 1.5
    phase_deg: 90
    polarization: [1, 0, 0]
    ellipticity: 1
    minor_axis: [0, 1, 0]
  - {table: chirp.dat, delay_fs: 8}
current: {self_energy: false}
