version: 1
scenario: scenario-1.yaml
count: 2
seed: 0
schemes: [ao]
plots:
  - {name: power, vary: power_dbm, values: [10]}
