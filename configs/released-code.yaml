# Goes after any config: the choices of the authors' released code, where it differs from their paper.
out: runs/released-code
args:
  range_scale: 1.01
  raw_ids: true
cd:
  range_scale: 2.0
  max_k: 7.38905609893065 # e², since that code clips the exponent at 2
model:
  td_loss: released
