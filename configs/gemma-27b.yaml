# The paper's 27B run. It names neither the data nor the variant of Gemma-2: HH-RLHF and -it are our choices.
policy: google/gemma-2-27b-it
reward: Skywork/Skywork-Reward-Gemma-2-27B
out: runs/gemma-27b
max_new_tokens: 128
data:
  train: Dahoas/full-hh-rlhf
  train_limit: 11000 # 10,000 to train on, and 1,000 to validate on
  held_out: 1000
  test: Dahoas/full-hh-rlhf
  test_limit: 600
  samples: 10
  batch_size: 64
args:
  shapers: [vanilla, minmax, meanstd, srs]
  strength: 0.5
  candidates: 10
  bound: 12
  sharpness: 2
  per_shaper: {minmax: {bound: 10}}
cd:
  shapers: [] # the paper has no CD rows here, so `srs test` is all that is needed
sweep:
  prompts: 300
policy_options:
  device_map: auto
reward_options:
  device_map: auto
  attn_implementation: eager
trainer:
  devices: 1 # one process, whose two models spread over all GPUs
