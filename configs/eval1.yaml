# The paper's Eval-1: HH-RLHF on Qwen3-8B.
policy: Qwen/Qwen3-8B
reward: Skywork/Skywork-Reward-V2-Qwen3-8B
out: runs/eval1
max_new_tokens: 128
data:
  train: Dahoas/full-hh-rlhf
  train_limit: 11000 # 10,000 to train on, and 1,000 to validate on
  held_out: 1000
  test: Dahoas/full-hh-rlhf
  test_limit: 1000
  samples: 10
  batch_size: 64
args:
  shapers: [vanilla, minmax, meanstd, srs]
  strength: 0.5
  candidates: 10
  bound: 15
  sharpness: 2
  per_shaper: {minmax: {bound: 10}}
cd:
  shapers: [vanilla, minmax, meanstd, srs]
  strength: 1.5
  candidates: 10
  bound: 12
  sharpness: 1.5
  per_shaper: {minmax: {bound: 10}}
model:
  hidden_sizes: [8192, 4096]
  learning_rate: 0.0001
trainer:
  max_epochs: 30
