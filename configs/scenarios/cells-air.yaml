# An upward base station and aerial users; each four consecutive scenes are one cell.
# The geometry follows arXiv 2605.04775.
version: 3
frequency_hz: 6e9
power_dbm: 20
noise_dbm: -80
tx: {shape: [2, 4], directivity: 4, max_zenith_deg: 60}
rx: {shape: [1, 1], pattern: isotropic, max_zenith_deg: 0}
users: {count: 4}
scenes: cells-air
