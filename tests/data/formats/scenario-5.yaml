version: 5
frequency_hz: 3.5e9
power_dbm: 10
noise_dbm: -80
tx: {shape: [2, 2], directivity: 2}
rx: {shape: [1, 1], pattern: isotropic, max_zenith_deg: 0}
users:
  count: 2
  low_m: [-20, -20, 30]
  high_m: [20, 20, 50]
  objective: min-power
  sinr_db: [10, 5]
scatterers: {count: 2, rcs_m2: 5}
errors: {position_m: 0.5, gain_db: 1, unknown_phases: true}
