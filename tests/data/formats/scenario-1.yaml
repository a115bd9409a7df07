version: 1
frequency_hz: 3.5e9
power_dbm: 10
noise_dbm: -80
scattering: radar
direct_ray: true
tx: {shape: [1, 2], spacing_wavelengths: 0.7, normal: [0, 1, 5], directivity: 2, max_zenith_deg: 45}
rx: {elements_m: [[0, 0, 0], [0.1, 0, 0]], position_m: [6, 6, 30], look_at: [0, 0, 0]}
scatterers: {count: 2, low_m: [-5, -5, 5], high_m: [5, 5, 25], rcs_m2: 5}
