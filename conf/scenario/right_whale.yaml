# @package _global_
# Aerial line transects, at the size of Gowan, Crum & Roberts (2021). The coast, covariates and flights are invented, and so
# are these values, apart from the sizes of the groups and their sigma_move. The fitted model is the true one.
scenario:
  design: right_whale
  n_super: 236
  population: poisson
  tag_probability: 0.0
  eta: gamma
  density: {sst: -0.4, I(sst**2): -0.6, wind: -0.3, I(wind**2): -0.1, depth: -0.7, I(depth**2): -0.25}
  detection: {large_plane: hazard_rate, small_plane: half_normal}
  scale: {large_plane: 1.6, small_plane: 1.3}
  shape: 3.0
  group_known: 0.95
  groups:  # logit gamma is quadratic in time and logit phi linear; the groups differ by constants on those scales
    calving:
      share: 19
      sigma_move: 80.0
      p0: {large_plane: 0.7538, small_plane: 0.6225}
      gamma: [0.0527, 0.1419, 0.2709, 0.387, 0.4477, 0.4403, 0.3659, 0.2423]
      phi: [0.9503, 0.9309, 0.9047, 0.8699, 0.8249, 0.7685, 0.7006]
    other:
      share: 217
      sigma_move: 115.0
      p0: {large_plane: 0.65, small_plane: 0.5}
      gamma: [0.0296, 0.0832, 0.1694, 0.2573, 0.3079, 0.3015, 0.2405, 0.1493]
      phi: [0.852, 0.8022, 0.7408, 0.6682, 0.5866, 0.5, 0.4134]
models: [open]
detection: {large_plane: hazard_rate}
formula:
  p0: platform+group
  sigma_move: group
  density: sst+I(sst**2)+wind+I(wind**2)+depth+I(depth**2)
  gamma: group+poly(time,2)
  phi: group+time
  eta: gamma
