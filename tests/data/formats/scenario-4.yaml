version: 4
frequency_hz: 3.5e9
power_dbm: 10
noise_dbm: -90
tx: {shape: [1, 1], pattern: scenario-4-pattern.csv, pattern_boresight: +z}
rx: {shape: [1, 1], pattern: isotropic}
scenes: scenario-4-paths.csv
reading:
  columns: {gain_db: Level, phase_deg: Angle, zod_deg: T1, aod_deg: P1, zoa_deg: T2, aoa_deg: P2}
  ignore_columns: [Remark]
