# Goes after eval1, for `srs sweep`: the reward and the judge's win-tie rate as the strength grows.
# The win-tie rate needs --judge.model.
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
