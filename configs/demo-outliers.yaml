# Goes after demo, for its second part: the methods steer by a reward with a large error on 5% of texts.
reward_noise: {outliers: 0.05, outlier_std: 20}
args:
  strength: 0.5
cd:
  shapers: [] # CD is the slowest to decode, so this part leaves it out
