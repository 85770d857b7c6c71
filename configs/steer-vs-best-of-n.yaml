# Steer at its defaults, alone and with Best-of-4, against every plain Best-of-N up to 32.
# scripts/prepare_study.py makes runs/study/inputs. The pool of samples is the study's.
policy: runs/study/inputs/policy
reward: srs_lightning.demo.sentiment:sentiment
embedder: runs/study/inputs/embedder
out: runs/steer
cache: runs/study/cache
max_new_tokens: 32
policy_options: {dtype: bfloat16}
reward_options: {dtype: bfloat16}
data:
  train: runs/study/inputs/train.jsonl
  test: runs/study/inputs/test.jsonl
  store: runs/study/rollouts
  train_limit: 320
  held_out: 64
args: {shapers: []}
cd: {shapers: []}
steer: {shapers: [vanilla]}
decoding: {temperature: 0.8, best_of: 32}
evaluation: {best_of_curve: true}
