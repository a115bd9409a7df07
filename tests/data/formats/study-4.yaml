version: 4
scenario: narrow
set: {tx.shape: [1, 2], rx.shape: [1, 1]}
count: 4
task: study-4-task.py:task
objective_label: Level (dB)
schemes: [foa, {use: foa, name: longer, set: {tx.shape: [1, 3]}}]
plots:
  - {name: target, vary: data.target_db, values: [45]}
