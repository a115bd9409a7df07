# The six plots of the paper.
version: 1
scenario: paper
count: 100
seed: 0
schemes: [ao, foa, rfoa, tfoa, sepm, random, isotropic, auto, learned]
plots:
  - name: convergence
    convergence: true
    schemes: [ao]
    vary: [tx.shape, rx.shape]
    values: [[2, 2], [3, 3], [4, 4]]
  - name: antennas-low-snr
    set: {power_dbm: -30}
    vary: [tx.shape, rx.shape]
    values: [[2, 2], [3, 3], [4, 4], [5, 5], [6, 6]]
  - name: antennas-high-snr
    set: {power_dbm: 10}
    vary: [tx.shape, rx.shape]
    values: [[2, 2], [3, 3], [4, 4], [5, 5], [6, 6]]
  - name: cap-angle
    vary: [tx.max_zenith_deg, rx.max_zenith_deg]
    values: [0, 10, 20, 30, 45, 60, 90]
  - name: directivity
    vary: [tx.directivity, rx.directivity]
    values: [1, 1.5, 2, 2.5, 3, 4, 5]
  - name: power
    vary: power_dbm
    values: [-30, -20, -10, 0, 10, 20]
