# An upward base station; aerial users and the scatterers that they share are drawn for each cell.
version: 3
frequency_hz: 6e9
power_dbm: 20
noise_dbm: -80
tx: {shape: [2, 4], directivity: 4, max_zenith_deg: 60}
rx: {shape: [1, 1], pattern: isotropic, max_zenith_deg: 0}
users: {count: 4, low_m: [-100, -100, 30], high_m: [100, 100, 80]}
scatterers: {count: 6, low_m: [-60, -60, 5], high_m: [60, 60, 40], rcs_m2: 5}
