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
  held_out: 32
  test_limit: 128
  samples: 3
evaluation: {validation_prompts: 32}
args: {shapers: []}
cd: {shapers: []}
steer: {shapers: [vanilla], prompts: 96, best_of: null}
decoding: {batch_size: 64, temperature: 0.8, best_of: null}
