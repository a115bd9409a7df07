# The recipe behind checkpoints/cells.safetensors, the network of init="learned-fast" on cells.
# Held out, to test generalisation: the shapes 3x5 and 5x5; 7, 9 and 11 users; the directivities
# 6 and 10.
version: 4
seed: 0
network: {width: 32, edge_width: 12, rounds: 3, max_paths: 8, draws: 1}
learning_rate: 6e-3
batch_size: 24
batches_per_epoch: 400
train:
  - weight: 3
    batch_size: 40
    synthetic: &small
      kind: cells
      shapes: [[2, 2], [2, 3], [2, 4], [2, 4], [4, 2], [1, 8], [3, 3], [4, 4]]
      users: [2, 3, 4, 4, 4, 5, 6]
      counts: [0, 1, 2, 4]
      directivities: [1, 2, 3, 4, 4, 4, 8, 16]
      max_zeniths_deg: [30, 45, 60, 60, 60, 75, 90]
      snr_db: [-5, 25]
      direct_ray: 0.95
  - weight: 3
    synthetic: &full {<<: *small, shapes: [[2, 4], [2, 4], [4, 2], [3, 3], [1, 8]], users: [6, 8, 8, 10, 12, 12]}
  - weight: 2.5
    batch_size: 16
    synthetic: &large {<<: *small, shapes: [[3, 4], [2, 8], [4, 4], [4, 4], [4, 4], [4, 6]], users: [6, 8, 10, 12, 12, 16]}
  - {weight: 0.2, batch_size: 4, synthetic: {<<: *large, shapes: [[6, 6], [8, 8]], users: [8, 16, 24]}}
  - weight: 1
    batch_size: 8
    synthetic: &networks {<<: *small, shapes: [[2, 2], [2, 2], [1, 4], [2, 4]], stations: [2, 3, 4], users: [3, 4, 6, 8]}
  - weight: 0.5
    batch_size: 8
    synthetic: {<<: *small, users: [2, 3, 4], user_shapes: [[1, 1], [1, 2], [2, 2]], stations: [1, 1, 1, 2]}
validation:
  - {count: 64, synthetic: {<<: *small, shapes: [[2, 4]], users: [4], direct_ray: 1}}
  - {count: 64, synthetic: {<<: *large, shapes: [[4, 4]], users: [12], direct_ray: 1}}
  - {count: 32, synthetic: {<<: *networks, stations: [3], users: [4], direct_ray: 1}}
trainer:
  accelerator: cpu
  max_epochs: 9
