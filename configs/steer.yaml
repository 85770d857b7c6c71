# The settings of `srs steer`, which adds the prompts and the run's folder.
max_new_tokens: 256
embedder: sentence-transformers/all-MiniLM-L6-v2
data:
  samples: 4
args:
  shapers: []
cd:
  shapers: []
steer:
  shapers: [vanilla]
  best_of: null
decoding:
  best_of: null
