# The sizes of `srs demo`, which adds the models and the prompts.
data:
  samples: 6
  shard_size: 18
  batch_size: 16
model:
  hidden_sizes: [64]
  learning_rate: 0.001
  td_lambda: 0.9 # so few steps would not carry a one-step target back through a response
args:
  candidates: 6
cd:
  candidates: 6
decoding:
  best_of: 6
trainer:
  max_epochs: 4
  devices: 1
