version: 2
seed: 0
network: {width: 4, edge_width: 4, rounds: 1, channel_rounds: 2}
losses: {capacity: 1.0, imitation: 0.0, matching: 1.0}
learning_rate: 0.05
batch_size: 2
batches_per_epoch: 12
train:
- synthetic:
    kind: city
    shapes:
    - [1, 2]
    counts: [4]
    directivities: [2.0]
    max_zeniths_deg: [60.0]
    snr_db: [0.0, 20.0]
  weight: 1.0
validation:
- {scenario: narrow, count: 2, weight: 1.0}
trainer: {max_epochs: 2, accelerator: cpu}
