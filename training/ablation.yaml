# The common ground of the short trainings that benchmarks/ablation.py compares.
version: 4
seed: 0
losses: {teacher: 0}
batches_per_epoch: 250
train:
  - {scenario: narrow, count: 2048, label_starts: 2}
validation:
  - {scenario: narrow}
trainer:
  accelerator: cpu
  max_epochs: 2
