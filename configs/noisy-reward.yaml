# Goes after eval1 or eval2: ARGS steers by the reward plus standard normal noise, and the results give the clean reward.
out: runs/noisy-reward
reward_noise: 1.0
args:
  shapers: [vanilla, srs]
