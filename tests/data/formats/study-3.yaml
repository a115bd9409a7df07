version: 3
scenario: scenario-1.yaml
count: 2
objective: study-3-objective.py:shifted_energy
variables: [0]
objective_label: Energy (dB)
schemes: [foa]
plots:
  - {name: power, vary: power_dbm, values: [10]}
