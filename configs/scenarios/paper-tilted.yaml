# A FIT, not the published set-up: of those tried, the closest to the paper's quoted gains.
# The transmit panel is turned 25 degrees away from the receiver, and p = 2.
version: 1
wavelength_m: 0.0857
power_dbm: 10
noise_dbm: -80
tx:
  shape: [4, 4]
  position_m: [0, 0, 0]
  normal: [-0.298836, -0.298836, 0.906308]
  directivity: 2
  max_zenith_deg: 30
rx:
  shape: [4, 4]
  position_m: [6, 6, 30]
  rotation: [[1, 0, 0], [0, -1, 0], [0, 0, -1]]
  directivity: 2
  max_zenith_deg: 30
scatterers:
  count: 6
  low_m: [0, 0, 0]
  high_m: [6, 6, 30]
  rcs_m2: 5
