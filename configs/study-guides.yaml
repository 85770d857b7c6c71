# An overlay on study: Steer, ARGS and CD beside Best-of-N, unshaped and with SRS, under the exact reward and with outliers.
out: runs/study-guides
frontier:
  families: [best-of-n, steer, args, cd]
  shapers: [vanilla, srs]
  noise_seeds: [0]
  proxies:
    exact: {}
    outliers: {outliers: 0.05, outlier_std: 20}
