# For `srs frontier`: every method with and without SRS at equal KL, on the paper's Eval-1 models, under an exact reward
# and two wrong ones. We have not run it with those models.
policy: Qwen/Qwen3-8B
reward: Skywork/Skywork-Reward-V2-Qwen3-8B
out: runs/frontier-8b
max_new_tokens: 128
data:
  train: Dahoas/full-hh-rlhf
  train_limit: 11000
  held_out: 1000
  test: Dahoas/full-hh-rlhf
  test_limit: 1000
  samples: 10
decoding:
  sample: true
  temperature: 0.8
  best_of: 32
args: {bound: 15, sharpness: 2}
cd: {bound: 12, sharpness: 1.5}
soft: {bound: 12, sharpness: 1.5}
steer: {bound: 12, sharpness: 1.5}
model:
  hidden_sizes: [8192, 4096]
frontier:
  shapers: [vanilla, srs]
  kl: [0.02, 0.08, 0.25]
  per_family:
    soft-best-of-n: [0.002, 0.004, 0.008, 0.016] # about 0.25, 0.5, 1 and 2 nats a response
  proxies:
    exact: {}
    outliers: {outliers: 0.05, outlier_std: 30}
    smaller: {reward: Skywork/Skywork-Reward-V2-Qwen3-0.6B}
