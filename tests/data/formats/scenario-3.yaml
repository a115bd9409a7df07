version: 3
frequency_hz: 6e9
power_dbm: 20
noise_dbm: -80
tx: {shape: [2, 2], directivity: 4, max_zenith_deg: 60, linked: [[0, 3]]}
rx: {shape: [1, 1], pattern: isotropic, max_zenith_deg: 0}
users: {count: 2, direction: uplink, weights: [2, 0.5], low_m: [-50, -50, 30], high_m: [50, 50, 80]}
scatterers: {count: 2, rcs_m2: 5}
