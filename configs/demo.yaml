# The sizes of `srs demo`, which adds the models and the prompts.
# The demo searches for strengths that give the methods equal KL. It starts from the ones here, and the closer they are,
# the fewer times it has to decode the test prompts.
data:
  train_limit: 64
  held_out: 0.125
  samples: 6
  temperature: 0.8 # at 1, so small a model rambles
model:
  additive: true
  prefix_stride: 1
args:
  strength: 1
cd:
  min_p: 0.1 # skips unlikely candidates, since each costs a forward pass
  strength: 4
steer:
  shapers: [vanilla, srs]
  strength: 0.8
  prompts: 32
  rounds: 1
  check_tokens: null # skips the check on long responses, which cannot change a strength that is given
  best_of: null
decoding:
  best_of: 4
  temperature: 0.8
trainer:
  max_epochs: 4
  devices: 1
