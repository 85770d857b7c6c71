# An overlay on eval1 or eval2: ARGS is guided by r + N(0, 1), and scored by the clean r.
out: runs/noisy-reward
reward_noise: 1.0
args:
  shapers: [vanilla, srs]
