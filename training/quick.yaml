# Train and export a small network for the narrow scenario, in a minute or two.
version: 3
seed: 0
network: {width: 32, edge_width: 8, rounds: 3, max_paths: 8, extended_features: true, draws: 1}
learning_rate: 6e-3
batches_per_epoch: 150
train:
  - {scenario: narrow}
validation:
  - {scenario: narrow}
trainer:
  max_epochs: 6
