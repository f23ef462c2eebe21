# A short elliptical Gaussian pulse, with relaxation, a scissor shift and a time-frequency map.
realtime:
  absorption: null
  theories: [hsex]
  scissor_ev: 0.1
  pulses:
    - {intensity_wcm2: 1.0e+11, energy_ev: 1.5, fwhm_fs: 3, phase_deg: 90, polarization: [1, 0, 0], ellipticity: 0.3, minor_axis: [0, 1, 0]}
  relaxation: {t1_fs: 100, t2_fs: 10}
  harmonics: {time_frequency: true}
