# The whole dielectric tensor and the exciton's binding energy, by Lanczos.
realtime:
  absorption: {method: lanczos, tensor: true}
