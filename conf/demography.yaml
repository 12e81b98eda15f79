defaults:
  - shared/run
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

estimate: ???  # the estimated number of the animals that the sample stands for
estimate_se: null
estimate_interval: null  # or its 95% interval, like [181,280]
lengths: null  # a table with a length column, or a list
ages: null  # or a table with an age column, a list, or counts like {12:29,13:28}
sample: null  # the animals measured, if not all are listed
growth:  # the von Bertalanffy curve, for lengths
  l_inf: null
  k: null
  t0: null
  l0: null  # the length at birth, in place of t0
life_history: null  # white_shark, from Burgess et al. (2014), which the next three keys change; or else give all three
mortality: null  # a year, instantaneous; or a list from age 0, whose last value holds from there on
maturity: null  # the age of first birth
longevity: null  # the oldest age
fertility: null  # daughters a year; null is the value that makes the growth rate 1
reference_ages: null  # null is the three commonest
mortality_cv: 0.0  # the uncertainty of mortality
growth_cv: 0.0  # of growth.k
longevity_cv: 0.0
draws: 20000
seed: 1
out: outputs/demography-${now:%Y%m%d-%H%M%S}
