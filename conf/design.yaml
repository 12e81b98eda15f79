defaults:
  - shared/run
  - _self_
  - shared/replicates
  - shared/compute
  - shared/scenario
  - scenario: cape_cod
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: outputs/design  # by default, a folder in here named after the study
pilot: null  # a saved fit, in place of the scenario
area: null  # or a file of polygons, or a width and height in km like [20,10], with the next six
density: null  # a guess, in animals per km2
sigma: null  # a guess, in km
g0: null  # the chance of a detection on one survey at an animal's centre; null is 0.1
land: null  # polygons where there are no animals or stations
buffer_km: null  # null is 4 sigma
cell_km2: null  # null is about sigma squared
optimise: null  # effort or stations, to find the best design in place of comparing a grid of them
candidates: null  # detectors, cells or a file of places; null is detectors, or for stations in an area a lattice
budget: null  # in visits, or in the candidates' cost; null is the design's own
stations: null  # how many; null is the design's, or 30 in an area
least: null  # visits, as in least.place, .occasion (1) or .place_in_occasion; and least.recaptures (20)
most: null  # visits, as in most.place, .occasion or .place_in_occasion; and most.bias (0.05), which keeps the area covered
closed: null  # occasions or months with no visits, like [June,2017-10]
tag_probability: null  # the values to try; null is [0,0.1,0.25,0.5], or 0 for closed models and transects
tags: null  # or budgets of tags, like [0,20,50]; with optimise, null is as many as the design's study has
trips: null  # in the average occasion; null is half to double the design's
km: null  # the effort of the average trip, in the design's own unit; null keeps the design's
occasions: null  # null keeps the design's
spacing: null  # of transects, like [4,8]; null keeps the design's lines
platforms: null  # which flies them all, like [mixed,small_plane]; null is mixed, the design's own
cost:  # in any one currency; these are invented
  tag: 500
  trip: 1000  # this and km may be by platform, like {plane:4000,ship:9000}
  km: 5
  occasion: 0
target_cv: 0.03  # the most error allowed: the RMSE over the true value, so bias counts too
target_parameter: N_super  # N_super, N, phi or eta; or survival, growth or recruitment, if the model has it
trend: null  # a change in N for each occasion, like -0.02, whose power to report, or to optimise
shortlist: null  # how many designs to simulate: 0 for none, or all; null is 4, or 0 for transects
replicates: 200
pilot_draws: 40  # truths drawn from a pilot's uncertainty, for the chance of meeting the target; 0 for none
model: null  # the model to fit. This and the rest follow the truth unless given
likelihood: null  # cjs, for a target of phi or survival
centres: null
telemetry: null
heterogeneity: null
heterogeneity_points: null
transients: null
deaths: null
rates: null
detector_type: null
detection: null
detection_scale: null
effort: null
effort_offset: null
quadrature: null
formula: null  # like formula.phi=occasion
fixed: null
