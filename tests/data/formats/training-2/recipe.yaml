version: 1
seed: 0
network: {width: 4, edge_width: 2, rounds: 1}
losses: {capacity: 1.0, imitation: 0.0}
learning_rate: 0.002
batch_size: 2
batches_per_epoch: 3
train:
- {scenario: narrow, count: 2, weight: 1.0}
- {scenario: street, count: 2, weight: 1.0}
validation:
- {scenario: narrow, count: 2, weight: 1.0}
trainer: {max_epochs: 2, accelerator: cpu}
