# The recipe behind checkpoints/fast.safetensors, the network of init="learned-fast".
# Held out, to test generalisation: the shapes 3x5, 5x5 and 2x7; 5, 7, 9 and 20 scatterers;
# the directivities 6, 10 and 20.
version: 3
seed: 0
network: {width: 32, edge_width: 12, rounds: 3, max_paths: 8, extended_features: true, draws: 1}
losses: {capacity: 1, imitation: 0.05}
learning_rate: 4e-3
batch_size: 40
batches_per_epoch: 500
train:
  - {scenario: narrow, weight: 3.6}
  - {scenario: directive, weight: 1}
  - {scenario: narrow, count: 4096, label_starts: 1, weight: 0.8}
  - {scenario: directive, count: 2048, label_starts: 1, weight: 0.4}
  - weight: 0.9
    synthetic: &scatterers
      kind: scatterers
      shapes: &shapes [[1, 1], [1, 2], [1, 4], [2, 2], [2, 3], [4, 2], [3, 3], [1, 8], [4, 3], [4, 4],
                       [4, 4], [1, 16], [3, 6], [4, 6]]
      counts: [0, 1, 2, 3, 4, 4, 6, 6, 8, 8, 12, 16]
      directivities: [0.5, 1, 1.5, 2, 3, 4, 4, 8, 8, 12, 16]
      max_zeniths_deg: [15, 30, 30, 45, 45, 60, 60, 60, 60, 75, 75, 90, 90]
      snr_db: [-25, 35]
  # Large arrays, in smaller batches so that a step takes about the same time.
  - weight: 1.4
    batch_size: 10
    synthetic: &large
      kind: scatterers
      shapes: [[6, 6], [8, 8], [8, 8], [4, 16]]
      counts: [2, 3, 4, 6, 6, 6, 8]
      directivities: [2, 4, 8, 8, 8, 12]
      max_zeniths_deg: [45, 60, 60, 60, 75]
      snr_db: [0, 30]
  - {weight: 0.9, batch_size: 2, synthetic: {<<: *large, shapes: [[12, 12], [16, 16], [16, 16]]}}
  - weight: 1
    synthetic: &city
      kind: city
      shapes: [[4, 4]]
      counts: [6, 8, 12, 12, 16]
      directivities: [2]
      max_zeniths_deg: [60]
      snr_db: [-5, 45]
  - weight: 0.4
    synthetic: &paths
      kind: paths
      shapes: *shapes
      counts: [2, 4, 6, 8, 12, 16, 24]
      directivities: [0.5, 1, 2, 3, 4, 8, 16]
      max_zeniths_deg: [30, 45, 60, 75, 90]
      snr_db: [-15, 45]
  - {weight: 0.2, batch_size: 6, synthetic: {<<: *paths, kind: city, shapes: [[8, 8], [12, 12], [2, 2]]}}
  - weight: 0.6
    synthetic: &mixed
      kind: anywhere
      shapes: *shapes
      counts: [1, 2, 3, 6, 10, 16]
      directivities: [0.3, 0.75, 1, 2, 3, 4, 8, 12, 24]
      max_zeniths_deg: [20, 30, 45, 60, 75, 90]
      snr_db: [-20, 50]
      direct_ray: 0.8
  - {weight: 0.5, synthetic: {<<: *mixed, distance_m: [0.5, 4], counts: [0, 0, 1, 3], snr_db: [25, 65], direct_ray: 1}}
  - {weight: 0.4, synthetic: {<<: *mixed, directivities: [24, 32, 48, 64, 128], counts: [1, 2, 4, 8], snr_db: [5, 50]}}
  - {weight: 0.3, synthetic: {<<: *mixed, counts: [24, 32, 64], snr_db: [-5, 50]}}
  - {weight: 0.2, synthetic: {<<: *mixed, off_axis_deg: [85, 130]}}
validation:
  - {scenario: narrow}
  - {scenario: directive}
  - {count: 32, synthetic: {<<: *large, shapes: [[8, 8]], counts: [6], directivities: [8], max_zeniths_deg: [60]}}
  - {count: 128, synthetic: {<<: *city, counts: [12]}}
trainer:
  accelerator: cpu
  max_epochs: 26
