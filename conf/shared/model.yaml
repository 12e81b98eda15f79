# @package _global_
likelihood: full  # or composite, the published form
centres: independent  # independent, static, fidelity or walk
telemetry: known  # or imperfect, where tags fall silent
groups: []  # columns of individuals.csv; those in a formula count too
effort_offset: 1.0  # in log(effort + offset)
detection: null  # for transects: half_normal (the default) or hazard_rate; or by platform, like detection.ship=hazard_rate
quadrature: 1.0  # for transects: multiplies the points that integrate detection over cells
formula:
  beta0: "1"
  sigma: "1"
  p0: platform  # this and the next three are for transects
  scale: platform
  shape: platform
  sigma_move: "1"
  density: "1"
  use: density  # for transects: the coefficients of density, or a formula of its own
  entry: occasion
  gamma: occasion  # any other formula, like poly(time,2), draws entrants from a pool of M animals
  phi: occasion
  eta: occasion  # or gamma: return is as likely as first entry
  kappa: "1"
  tau: "1"
  delta_present: "1"
  delta_away: "1"
  retention: "1"
fixed:  # a value, or a list by occasion with null for free ones
  beta0: null
  beta1: null
  sigma: null
  p0: null
  scale: null
  shape: null
  sigma_move: null
  alpha: null
  phi: null
  eta: null
  kappa: null
  tau: null
  delta_present: null
  delta_away: null
  retention: null
  N_super: null
  M: null
