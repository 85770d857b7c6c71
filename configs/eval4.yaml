# The paper's Eval-4: SHP on Llama-3-8B-Instruct.
policy: meta-llama/Meta-Llama-3-8B-Instruct
reward: Skywork/Skywork-Reward-Llama-3.1-8B
out: runs/eval4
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
  bound: 8
  sharpness: 1.5
  per_shaper: {minmax: {bound: 10}}
cd:
  shapers: [] # the paper has no CD rows here, so `srs test` is all that is needed
sweep:
  prompts: 300
