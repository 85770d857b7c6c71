# The paper's Eval-3: HH-RLHF on Llama-3-8B-Instruct.
policy: meta-llama/Meta-Llama-3-8B-Instruct
reward: Skywork/Skywork-Reward-Llama-3.1-8B
out: runs/eval3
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
  sharpness: 1
  per_shaper: {minmax: {bound: 5}}
cd:
  shapers: [] # the paper has no CD rows here, so `srs test` is all that is needed
sweep:
  prompts: 300
