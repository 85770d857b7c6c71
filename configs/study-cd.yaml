# An overlay on study: CD beside Best-of-N, unshaped and with SRS, under the exact reward and with outliers.
out: runs/study-cd
frontier:
  families: [best-of-n, cd]
  shapers: [vanilla, srs]
  noise_seeds: [0]
  proxies:
    exact: {}
    outliers: {outliers: 0.05, outlier_std: 20}
