version: 4
frequency_hz: 3.5e9
power_dbm: 10
noise_dbm: -80
tx: {shape: [1, 2], directivity: 2, look_at: [0, 0, 0], up: [0, 0, 1]}
rx: {shape: [1, 1], pattern: isotropic, max_zenith_deg: 0}
stations:
  - {position_m: [-50, 0, 10]}
  - {position_m: [50, 0, 10], power_dbm: 0}
users: {count: 2, low_m: [-20, -20, 1], high_m: [20, 20, 1], serving: [0, 1]}
scatterers: {count: 2, rcs_m2: 5}
