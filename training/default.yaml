# The recipe behind checkpoints/default.safetensors. It goes on from the weights of base.yaml.
# Held out, to test generalisation: the shapes 3x5, 5x5 and 2x7; 5, 7, 9 and 20 scatterers;
# the directivities 6, 10 and 20.
version: 2
seed: 1
fine_tune: ../checkpoints/base.safetensors
network: {channel_rounds: 8}
losses: {capacity: 1, matching: 2}
learning_rate: 1.2e-3
batch_size: 16
batches_per_epoch: 400
train:
  - {scenario: narrow, weight: 2.5}
  - {scenario: directive, weight: 2}
  - {scenario: paper, weight: 0.2}
  - weight: 1
    synthetic:
      kind: scatterers
      shapes: &shapes [[1, 1], [1, 2], [1, 4], [2, 2], [2, 3], [4, 2], [3, 3], [1, 8], [4, 3], [4, 4],
                       [4, 4], [1, 16], [3, 6], [4, 6]]
      counts: [0, 1, 2, 3, 4, 4, 6, 6, 8, 8, 12, 16]
      directivities: [0.5, 1, 1.5, 2, 3, 4, 4, 8, 8, 12, 16]
      max_zeniths_deg: [0, 15, 30, 30, 45, 45, 60, 60, 60, 60, 75, 75, 90, 90]
      snr_db: [-25, 35]
  - weight: 3.5
    synthetic: &city
      kind: city
      shapes: [[4, 4]]
      counts: [6, 8, 12, 12, 16]
      directivities: [2]
      max_zeniths_deg: [60]
      snr_db: [-5, 45]
  - {weight: 1, synthetic: {<<: *city, kind: paths}}
  - weight: 1
    synthetic:
      <<: *city
      shapes: *shapes
      counts: [2, 4, 6, 8, 12, 16, 24]
      directivities: [0.5, 1, 2, 3, 4, 8, 16]
      max_zeniths_deg: [30, 45, 60, 75, 90]
  - weight: 1
    synthetic: &mixed
      kind: anywhere
      shapes: *shapes
      counts: [1, 2, 3, 6, 10, 16]
      directivities: [1, 2, 3, 4, 8, 12, 24]
      max_zeniths_deg: [20, 30, 45, 60, 75, 90]
      snr_db: [5, 50]
  - {weight: 1.5, synthetic: {<<: *mixed, distance_m: [0.5, 4], counts: [0, 0, 1, 3], snr_db: [25, 65]}}
  - {weight: 1, synthetic: &pencil {<<: *mixed, directivities: [24, 32, 48, 64, 128], counts: [1, 2, 4, 8]}}
  - {weight: 0.7, synthetic: {<<: *mixed, directivities: [0.15, 0.3, 0.5, 0.75, 1]}}
  - {weight: 1, synthetic: &rich {<<: *mixed, counts: [24, 32, 64, 128], snr_db: [-5, 50]}}
  - {weight: 0.7, synthetic: {<<: *mixed, off_axis_deg: [85, 130]}}
  - {weight: 0.7, synthetic: {<<: *mixed, direct_ray: 0}}
  - {weight: 0.7, synthetic: {<<: *mixed, snr_db: [-45, 0]}}
validation:
  - {scenario: narrow, count: 128}
  - {scenario: directive, count: 128}
  - {count: 128, synthetic: {<<: *city, counts: [12]}}
  - {count: 32, synthetic: *pencil}
  - {count: 32, synthetic: *rich}
trainer:
  accelerator: cpu
  accumulate_grad_batches: 2
  max_epochs: 8
