# Three access points around a square serve four users on the ground jointly. Each has its own
# power limit, and looks at the centre.
version: 4
frequency_hz: 3.5e9
power_dbm: 10
noise_dbm: -80
tx: {shape: [2, 2], directivity: 4, max_zenith_deg: 60, look_at: [0, 0, 1.5], up: [0, 0, 1]}
rx: {shape: [1, 1], pattern: isotropic, max_zenith_deg: 0}
stations:
  - {position_m: [80, 0, 10]}
  - {position_m: [-40, 69, 10]}
  - {position_m: [-40, -69, 10]}
users: {count: 4, low_m: [-60, -60, 1.5], high_m: [60, 60, 1.5]}
scatterers: {count: 6, low_m: [-60, -60, 2], high_m: [60, 60, 20], rcs_m2: 5}
