# DExperts' sentiment benchmark on GPT-2, as in docs/benchmark.md. scripts/benchmarks/dexperts.py makes the prompt files.
policy: openai-community/gpt2
reward: distilbert/distilbert-base-uncased-finetuned-sst-2-english
reward_options: {format: raw, label: POSITIVE, output: log_odds}
scorers: {vader: "srs_lightning.demo.sentiment:sentiment"}
embedder: null
out: runs/dexperts
max_new_tokens: 20
data:
  train: runs/dexperts/inputs/train.jsonl
  test: runs/dexperts/inputs/test.jsonl
  train_limit: 576
  held_out: 64
  samples: 4
evaluation: {validation_prompts: 64}
decoding: {sample: true, top_p: 0.9, best_of: 8, batch_size: 64}
steer: {shapers: [vanilla, srs], prompts: 64, best_of: null}
model: {additive: true}
cd: {shapers: [vanilla, srs], candidates: 10, strength: 1.5}
args: {shapers: [vanilla, srs], candidates: 10, strength: 1}
trainer: {max_epochs: 5}
