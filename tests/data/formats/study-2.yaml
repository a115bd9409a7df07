version: 2
scenario: scenario-1.yaml
count: 2
seed: 0
schemes:
  - foa
  - {name: stored, use: result-1.npz}
  - {name: one-sided, use: auto, options: {rotate: tx}}
figure: {style: ieee, panels: 1, legend: {stored: 'AO, $\theta_{\max} = 30^\circ$'}}
plots:
  - {name: power, vary: power_dbm, values: [10], figure: {bands: false}}
