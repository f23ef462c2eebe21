# One model under three intensities. `pulses.1.polarization` scans the angle, and `pulses.2.delay_fs` a delay.
realtime:
  absorption: null
  theories: [hsex]
  pulses: [{intensity_wcm2: 1.0e+11, wavelength_nm: 1500, duration_fs: 30, polarization: [1, 0, 0]}]
  scan: {key: pulses.1.intensity_wcm2, values: [1.0e+11, 3.0e+11, 1.0e+12]}
