# An overlay on study: the one-pass guide beside Best-of-N, unshaped and with SRS, under the exact reward and with outliers.
out: runs/study-steer
frontier:
  families: [best-of-n, steer]
  shapers: [vanilla, srs]
  noise_seeds: [0]
  proxies:
    exact: {}
    outliers: {outliers: 0.05, outlier_std: 20}
