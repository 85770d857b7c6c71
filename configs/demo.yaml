# The sizes of `srs demo`, which adds the models and the prompts.
data:
  held_out: 0.19
  samples: 6
  temperature: 0.8 # at 1, so small a model rambles
  batch_size: 16
model:
  hidden_sizes: [64]
  learning_rate: 0.001
  td_lambda: 0.9 # so few steps would not carry a one-step target back through a response
args:
  candidates: 6
  strength: 1.5
cd:
  candidates: 6
  strength: 3 # Q differs little between one step's candidates, and at 8 the text falls apart
steer:
  shapers: [vanilla]
  rounds: 2
decoding:
  temperature: 0.8
  best_of: 4
trainer:
  max_epochs: 4
  devices: 1
