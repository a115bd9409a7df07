# The panels of street.yaml with a vertically polarised port on each element, and 2 x 2 path gains.
version: 2
frequency_hz: 3.5e9
power_dbm: 30
noise_dbm: -90
tx:
  shape: [4, 4]
  rotation: [[0, 0, 1], [0, 1, 0], [-1, 0, 0]]
  directivity: 2
  max_zenith_deg: 60
  polarisation: V
rx:
  shape: [4, 4]
  rotation: [[1, 0, 0], [0, 1, 0], [0, 0, 1]]
  directivity: 2
  max_zenith_deg: 60
  polarisation: V
scenes: canyon-polarised
