# An overlay on eval1 for `srs sweep`: reward beside win-tie as the strength grows. Add --judge.model for the win-tie.
out: runs/reward-hacking
args:
  shapers: [vanilla, srs]
cd:
  shapers: []
sweep:
  strength: [0.5, 1.0, 1.5, 2.0]
  bound: []
  sharpness: []
  prompts: 300
