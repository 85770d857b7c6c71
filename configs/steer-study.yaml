# The table in docs/steer.md. scripts/steer_study.py adds each reward, and scripts/prepare_study.py makes the prompts.
policy: HuggingFaceTB/SmolLM2-135M-Instruct
embedder: sentence-transformers/all-MiniLM-L6-v2
cache: runs/steer-study/cache
max_new_tokens: 48
data:
  train: runs/study/inputs/train.jsonl
  test: runs/study/inputs/test.jsonl
  store: runs/steer-study/rollouts
  train_limit: 320
  held_out: 128
  samples: 6
args: {shapers: []}
cd: {shapers: []}
steer: {shapers: [vanilla], best_of: null}
decoding: {temperature: 0.8, best_of: null}
