# Label, train and export a small network for the narrow scenario, in a minute or two.
version: 3
seed: 0
network: {width: 32, edge_width: 8, rounds: 3, max_paths: 8, extended_features: true, draws: 1}
losses: {capacity: 1, imitation: 0.05}
learning_rate: 6e-3
batches_per_epoch: 150
train:
  - {scenario: narrow, count: 512, label_starts: 2}
  - {scenario: narrow, weight: 2}
validation:
  - {scenario: narrow}
trainer:
  max_epochs: 8
