# A first run for one GPU, with two models of 0.6B parameters.
policy: Qwen/Qwen3-0.6B
reward: Skywork/Skywork-Reward-V2-Qwen3-0.6B
out: runs/starter
data:
  train: Dahoas/full-hh-rlhf
  train_limit: 2000
  held_out: 200
  test: Dahoas/full-hh-rlhf
  test_limit: 300
  samples: 8
model:
  additive: true # the paper's form of Q has seven times the responses to learn from
trainer:
  devices: 1
  max_epochs: 5
