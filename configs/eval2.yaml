# The paper's Eval-2: SHP on Qwen3-8B.
policy: Qwen/Qwen3-8B
reward: Skywork/Skywork-Reward-V2-Qwen3-8B
out: runs/eval2
max_new_tokens: 128
data:
  train: stanfordnlp/SHP
  train_limit: 10000
  validation: stanfordnlp/SHP
  validation_limit: 1000
  test: stanfordnlp/SHP
  test_limit: 1000
  samples: 10
  batch_size: 64
args:
  shapers: [vanilla, minmax, meanstd, srs]
  strength: 0.5
  candidates: 10
  bound: 10
  sharpness: 2
  per_shaper: {minmax: {bound: 5}}
cd:
  shapers: [vanilla, minmax, meanstd, srs]
  strength: 1.5
  candidates: 10
  bound: 10
  sharpness: 2
  per_shaper: {minmax: {bound: 15}}
model:
  hidden_sizes: [8192, 4096]
  learning_rate: 0.0001
trainer:
  max_epochs: 30
