# The downlink sum rate of five kinds of array against the power, on the same cells.
# The whole array tilts as far as each antenna can turn, and also spins about its normal.
version: 4
scenario: cells
count: 20
seed: 0
schemes:
  - {use: auto, name: both, set: {tx.region_wavelengths: 4}}
  - auto
  - {use: auto, name: movable, set: {tx.region_wavelengths: 4, tx.max_zenith_deg: 0}}
  - {use: rigid, set: {tx.max_spin_deg: 180}}
  - foa
figure:
  style: ieee
  panels: 1
  bands: false
  legend:
    both: Rotatable and movable
    auto: Rotatable
    movable: Movable
    rigid: Whole array turns
    foa: Fixed
plots:
  - name: power
    vary: power_dbm
    values: [-10, 0, 10, 20, 30]
