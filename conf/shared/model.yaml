# @package _global_
likelihood: full  # or composite, the published form
centres: independent  # independent, static, fidelity or walk
telemetry: known  # or imperfect, where tags fall silent
groups: []  # columns of individuals.csv; those in a formula count too
effort_offset: 1.0  # in log(effort + offset)
formula:
  beta0: "1"
  sigma: "1"
  density: "1"
  entry: occasion
  phi: occasion
  eta: occasion
  kappa: "1"
  tau: "1"
  delta_present: "1"
  delta_away: "1"
  retention: "1"
fixed:  # a value, or a list by occasion with null for free ones
  beta0: null
  beta1: null
  sigma: null
  alpha: null
  phi: null
  eta: null
  kappa: null
  tau: null
  delta_present: null
  delta_away: null
  retention: null
  N_super: null
