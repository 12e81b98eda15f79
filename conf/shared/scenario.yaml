# @package _global_
scenario:
  design: cape_cod  # or any study folder
  n_super: 1000
  population: fixed  # or poisson
  alpha_first: 0.2  # the share that enters first; the rest enter evenly
  alpha: null  # or each occasion's share
  gamma: null  # or the hazard of entry from a pool, a number or a list; eta may then be gamma
  phi: 0.6  # this and the next six take a number, or a list by occasion
  eta: 0.2
  beta0: -3.0
  beta1: 0.5
  sigma: 15.0
  effort_scale: 1.0  # multiplies the number of surveys
  tag_probability: 0.12  # for an untagged animal, in an occasion in which it is seen
  tags: null  # or a budget of tags, spread evenly over the occasions
  survival: 1.0  # below 1, animals die. This and the next two also take a list by occasion
  recruitment: null  # with eta=0, new animals for each one present, in place of alpha
  growth: null  # or the factor by which the population changes
  rates: per_step  # or per_time: those three (or phi, with eta=0) are for one unit of the design's time
  heterogeneity: 0.0  # the SD of a lifelong effect on the logit of being seen
  detector_type: null  # proximity, count or multi; null is the design's own
  detection: null  # half_normal, exponential or hazard_rate; for transects, also by platform
  shape: 3.0  # of hazard_rate; for transects, also by platform
  detection_scale: hazard  # or probability, where beta0 is the logit of g0
  effort: null  # power or proportional; null is the design's own
  reference_effort: null  # for power: the effort of a survey whose rate is exp(beta0); null is 10, or the paper's on cape_cod
  effort_offset: null  # for power: gives the published form, log(total effort + offset); null is none, or 1 on cape_cod
  by_survey: false  # true keeps a pooled design's surveys apart, as count, multi, b, bk and losses do
  b: 0.0  # added to beta0 once an animal has been caught in an occasion
  bk: 0.0  # the same, only at the detectors where it was
  survey_effects: null  # effects on beta0 of covariates of effort or detectors, like {wind:-0.3}
  losses: 0.0  # the chance that a capture ends in the animal's loss
  density: null  # effects of cell covariates, like {depth:-0.5}
  p0: 0.6  # this and the next three are for transects. The first two take one value, or one by platform
  scale: 1.5
  sigma_move: 100.0
  use: null  # effects on where an animal is on a survey; null is those of density
  centres: independent  # independent (redrawn), static (fixed), fidelity or walk
  kappa: 0.5  # for fidelity
  tau: 10.0  # for walk
  tag_effect_phi: 0.0  # added to the logit once tagged
  tag_effect_eta: 0.0
  delta_present: 1.0  # the chance that a working tag reports
  delta_away: 1.0
  retention: 1.0  # the chance that a tag still works an occasion later
  groups: null  # like {female:{share:0.6,phi:0.7},male:{share:0.4}}
  group_known: 1.0  # the chance that an animal's group is recorded
  transients: null  # their share of all animals; or a list of shares to try
  transient: null  # how they differ; null is {phi:0,eta:0}
