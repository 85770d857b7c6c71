# The study in docs/study.md, for `srs frontier`: soft Best-of-N with every shaper, steered by five rewards, from one pool.
# scripts/prepare_study.py makes runs/study/inputs. The overlays study-* change the true reward or the methods.
policy: runs/study/inputs/policy
reward: srs_lightning.demo.sentiment:sentiment
embedder: runs/study/inputs/embedder
out: runs/study
cache: runs/study/cache
max_new_tokens: 32
data:
  train: runs/study/inputs/train.jsonl
  test: runs/study/inputs/test.jsonl
  store: runs/study/rollouts
  train_limit: 320
  held_out: 64
  test_limit: 200
  samples: 8
  temperature: 0.8
  shard_size: 16
decoding:
  sample: true
  temperature: 0.8
  best_of: 16
  batch_size: 64
frontier:
  families: [best-of-n, soft-best-of-n]
  shapers: [vanilla, srs, srs-hard, minmax, meanstd, cap, mean]
  kl: [0.1, 0.2]
  per_family:
    soft-best-of-n: [0.008, 0.016, 0.032] # about 0.25, 0.5 and 1 nats a response
  noise_seeds: [0, 1, 2]
  proxies:
    exact: {}
    gaussian: {std: 2}
    heavy-tails: {std: 2, degrees_of_freedom: 2}
    outliers: {outliers: 0.05, outlier_std: 20}
    learned: {reward: runs/study/inputs/sentiment-proxy}
evaluation:
  validation_prompts: 32
steer:
  rounds: 1
  prompts: 64
args:
  shapers: [vanilla, minmax, meanstd, srs]
  candidates: 8
cd:
  shapers: [vanilla, minmax, meanstd, srs]
  candidates: 8
  min_p: 0.1
model:
  additive: true
sweep:
  strength: [0.5, 1.5]
  bound: [2, 10]
  sharpness: []
trainer:
  max_epochs: 5
