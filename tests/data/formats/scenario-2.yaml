version: 2
frequency_hz: 3.5e9
power_dbm: 40
noise_dbm: -90
tx: {shape: [4, 4], normal: [1, 0, 0], directivity: 2}
rx: {shape: [4, 4], directivity: 2}
scenes: ../cases/plain.mat
reading: {transmitter: 0, carrier_included: true, gain_offset_db: -10, strongest_paths: 3}
