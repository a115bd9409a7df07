version: 4
seed: 0
network: {width: 4, edge_width: 4, rounds: 2, cells: true}
codebook: fibonacci:64
losses: {capacity: 1.0, imitation: 0.0, teacher: 0.5}
learning_rate: 0.05
batch_size: 2
batches_per_epoch: 6
train:
- synthetic:
    kind: cells
    shapes:
    - [1, 3]
    counts: [1]
    directivities: [2.0]
    max_zeniths_deg: [60.0]
    snr_db: [0.0, 20.0]
    direct_ray: 1.0
    users: [2, 3]
    stations: [1, 2]
    user_shapes:
    - [1, 2]
  weight: 1.0
validation:
- {scenario: cells, count: 4, weight: 1.0}
trainer: {max_epochs: 1, accelerator: cpu}
