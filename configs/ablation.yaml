# The paper's ablation on Eval-2: Cap and Mean, with the same B and α as SRS.
policy: Qwen/Qwen3-8B
reward: Skywork/Skywork-Reward-V2-Qwen3-8B
out: runs/ablation
max_new_tokens: 128
data:
  train: stanfordnlp/SHP
  train_limit: 10000
  validation: stanfordnlp/SHP
  validation_limit: 1000
  test: stanfordnlp/SHP
  test_limit: 1000
  samples: 10
  store: runs/eval2/rollouts # shares the samples of eval2
  batch_size: 64
args:
  shapers: [vanilla, cap, mean, srs]
  strength: 0.5
  candidates: 10
  bound: 10
  sharpness: 2
cd:
  shapers: [vanilla, cap, mean, srs]
  strength: 1.5
  candidates: 10
  bound: 10
  sharpness: 2
model:
  hidden_sizes: [8192, 4096]
  learning_rate: 0.0001
trainer:
  max_epochs: 30
