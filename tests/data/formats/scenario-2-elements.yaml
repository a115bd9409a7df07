version: 2
frequency_hz: 3.5e9
power_dbm: 10
noise_dbm: -80
tx: {shape: [1, 2], look_at: [20, 20, 0], up: [0, 0, 1], pattern: [../patterns/sector.msi, tr38901], polarisation: V, mount: pan-tilt, roll: true}
rx: {shape: [1, 1], position_m: [20, 20, 0], normal: [-1, -1, 0], up: [0, 0, 1], polarization: cross}
scatterers: {count: 2, low_m: [2, 2, -5], high_m: [18, 18, 5], rcs_m2: 5, xpr_db: 8, xpr_std_db: 3}
