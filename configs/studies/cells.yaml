# The downlink sum rate of a cell against its users, the power and the cap angle.
version: 2
scenario: cells
count: 50
seed: 0
schemes: [auto, zf, mrt, rigid, linked, random, foa, isotropic]
figure:
  panels: 1
  bands: false
  legend: {auto: Each antenna turns, foa: Fixed antennas}
plots:
  - name: users
    vary: users.count
    values: [1, 2, 4, 6, 8]
  - name: power
    vary: power_dbm
    values: [-10, 0, 10, 20, 30]
  - name: cap-angle
    vary: tx.max_zenith_deg
    values: [0, 15, 30, 45, 60, 90]
