# The common ground of the short trainings that benchmarks/ablation.py compares.
version: 1
seed: 0
losses: {capacity: 1, imitation: 0.1}
batches_per_epoch: 250
train:
  - {scenario: narrow, count: 2048, label_starts: 4}
validation:
  - {scenario: narrow}
trainer:
  accelerator: cpu
  max_epochs: 4
