# Q trained on SHP as in Eval-2, and tested on HH-RLHF. Give `srs test` the checkpoint of eval2.
policy: Qwen/Qwen3-8B
reward: Skywork/Skywork-Reward-V2-Qwen3-8B
out: runs/transfer-hh
max_new_tokens: 128
data:
  train: stanfordnlp/SHP
  train_limit: 10000
  validation: stanfordnlp/SHP
  validation_limit: 1000
  store: runs/eval2/rollouts
  test: Dahoas/full-hh-rlhf
  test_split: test
  test_limit: 1000
args:
  shapers: []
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
