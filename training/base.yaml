# The recipe behind checkpoints/base.safetensors, from which default.yaml goes on.
# Held out, to test generalisation: the shapes 3x5, 5x5 and 2x7; 5, 7, 9 and 20 scatterers;
# the directivities 6, 10 and 20.
version: 4
seed: 0
network: {width: 48, edge_width: 16, rounds: 5, max_paths: 16}
losses: {capacity: 1, teacher: 0}
learning_rate: 2e-3
batch_size: 32
batches_per_epoch: 500
train:
  - {scenario: narrow, weight: 3}
  - {scenario: directive, weight: 2.5}
  - {scenario: paper, weight: 0.3}
  - weight: 3.5
    synthetic: &scatterers
      kind: scatterers
      shapes: [[1, 1], [1, 2], [1, 4], [2, 2], [2, 3], [4, 2], [3, 3], [1, 8], [4, 3], [4, 4],
               [4, 4], [4, 4], [4, 6], [6, 6]]
      counts: [0, 1, 2, 3, 4, 4, 6, 6, 8, 8, 12, 16]
      directivities: [0.5, 1, 1.5, 2, 3, 4, 4, 8, 8, 12, 16]
      max_zeniths_deg: [0, 15, 30, 30, 45, 45, 60, 60, 60, 60, 75, 75, 90, 90]
      snr_db: [-25, 35]
  - weight: 2
    synthetic:
      <<: *scatterers
      kind: paths
      counts: [2, 3, 4, 6, 8, 12, 16, 24]
      max_zeniths_deg: [30, 45, 60, 60, 75, 90]
      snr_db: [-15, 45]
  - weight: 1.5
    synthetic: &street
      kind: paths
      shapes: [[4, 4]]
      counts: [4, 6, 8, 12, 16]
      directivities: [2]
      max_zeniths_deg: [60]
      snr_db: [0, 45]
validation:
  - {scenario: narrow}
  - {scenario: directive}
  - {scenario: paper}
  - synthetic: {<<: *street, counts: [12]}
trainer:
  accelerator: cpu
  max_epochs: 50
