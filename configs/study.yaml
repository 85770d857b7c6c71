# The study in docs/study.md, sized for two CPU cores. The commands there add the demo's models and the data files.
out: runs/study
max_new_tokens: 48
max_prompt_tokens: 96
data:
  train_limit: 704
  held_out: 64
  samples: 8
  shard_size: 16
model:
  hidden_sizes: [256]
  learning_rate: 0.0003
  td_lambda: 0.9
args:
  shapers: [vanilla, minmax, meanstd, srs]
  candidates: 8
cd:
  shapers: [vanilla, minmax, meanstd, srs]
  candidates: 8
decoding:
  batch_size: 16
  best_of: 8
sweep:
  strength: [0.5, 1.5]
  bound: [2, 10]
  sharpness: []
trainer:
  max_epochs: 3
