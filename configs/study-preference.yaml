# An overlay on study: the true reward is the demo's preference head. Any other overlay goes after it.
reward: runs/study/inputs/preference
out: runs/study-preference
frontier:
  proxies:
    exact: {}
    gaussian: {std: 2}
    heavy-tails: {std: 2, degrees_of_freedom: 2}
    outliers: {outliers: 0.05, outlier_std: 20}
    learned: {reward: runs/study/inputs/preference-proxy}
