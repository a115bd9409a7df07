# The mast of street.yaml and users in the street; each four consecutive scenes are one cell.
# Traced with Sionna RT in Paris; the geometry is (c) OpenStreetMap contributors, ODbL.
version: 3
frequency_hz: 3.5e9
power_dbm: 20
noise_dbm: -90
tx:
  shape: [4, 4]
  rotation: [[0, 0, 1], [0, 1, 0], [-1, 0, 0]]
  directivity: 2
  max_zenith_deg: 60
rx: {shape: [1, 1], pattern: isotropic, max_zenith_deg: 0}
users: {count: 4}
scenes: cells-city
