# An overlay on demo, for its second part: 5% of the scores that guide are wild, as in the study.
reward_noise: {outliers: 0.05, outlier_std: 20}
args:
  strength: 0.5
cd:
  shapers: [] # the dearest to decode, so it is left to the study
