# A first run for one GPU, with two models of 0.6B parameters. We have not run it with those models.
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
  additive: true # our variant of Q for small runs. The paper trains its own on seven times as many responses
trainer:
  devices: 1
  max_epochs: 5
