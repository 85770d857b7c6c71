# Smaller sizes, which `srs steer` puts over steer.yaml on a machine with no GPU.
max_new_tokens: 64
data:
  samples: 2
steer:
  prompts: 96
evaluation:
  validation_prompts: 32
decoding:
  batch_size: 48
