defaults:
  - shared/run
  - _self_
  - override hydra/job_logging: none
  - override hydra/hydra_logging: none

out: outputs/study-${now:%Y%m%d-%H%M%S}
area: null  # the survey area, in any vector format; null is the hull of the effort
land: null  # polygons to remove
buffer_km: null  # around the area; null follows the spread of recaptures, and 0 says that the area is all the habitat
shore_m: 0  # grows the result, so that sightings in the surf stay inside
cell_km2: null  # null follows the spread of recaptures, with about 400 to 4,000 cells
shape: hexagon  # or square
crs: null  # a projected system, like EPSG:32619; null chooses one
covariates: null  # like covariates.depth=depth.tif or covariates.sst=sst_{occasion}.tif
categories: []  # the covariates whose numbers are classes, where the file does not say so
tracks: null  # GPX, a table of fixes or a line layer; or a folder or list of them
detector_km2: null  # the size of searched cells; null is cell_km2, or less if the recaptures need that
max_gap_minutes: null  # a longer step is not effort; null follows the track's own pace
max_speed_kmh: null  # a faster step is a GPS jump; null follows the track's own speed
track_date: null  # for a track with no dates
transects: false  # true keeps the tracks as lines, and the sightings as positions
truncate_km: null  # with transects, sightings farther from the lines are left out
stations: null  # a table of station, position, start and end
effort: null  # or effort that is already gridded: a table of cell, date and km
effort_cells: null  # that grid, as a layer or a table, unless the effort has positions
detector_type: null  # proximity, count or multi; null goes by the data
by_survey: null  # true keeps an occasion's surveys apart, and false pools them; null keeps them apart if there are sightings
distance: straight  # or within_habitat, which goes around land
occasions: month  # half-month, week, year, or a table of date ranges
timezone: null  # like America/New_York; null goes by the longitude
date_order: null  # dmy or mdy, where the dates do not settle it
sightings: null  # a table of individual, date and position
species: []  # the one to keep, where the sightings have several
misplaced: error  # snap or drop sightings that match no effort
snap_km: 2.0  # the farthest that misplaced=snap moves one
traits: []  # columns that describe the animal, besides sex, length and the like
stages: null  # white_shark, or lengths like {juvenile:3.0,male:3.6,female:4.8}
detections: null  # VUE, Fathom, OTN or GLATOS exports; or a folder, zip or list of them
tags: null  # a table of tag, individual and date
receivers: null  # a table of receiver and position, and any start and end, where the export has none
array: null  # polygons, or a list of receivers; null is the buffered area
isolated_minutes: null  # a detection with no other this near in time is false
seen_while_away: error  # or present
captures: null  # secr's capture file, or a capthist in an .rds or .RData file; file.RData#name picks one
traps: null  # secr's trap file or traps object, or a list with one for each session
mask: null  # secr's mask object, or a table of its x and y, to give the cells
sessions: []  # secr's sessions, in the order of time and of the trap files; [] sorts them
session_ids: false  # true if each of secr's sessions has its own animal IDs
surveys: null  # in each occasion, or a list: secr's occasions where there is no usage, or those of a robust design
histories: null  # a MARK .inp file, or other histories without positions
groups: []  # the names of a MARK file's groups, or their number
intervals: []  # MARK's time intervals; 0 joins secondary occasions, like [0,0,1,0,0]
occasion_columns: []  # which columns of 0 and 1 are occasions, in time order, where their names do not show it
live_only: false  # true says that histories which look like live-dead pairs are not
literal_ids: false  # true takes every ID as one animal, even unknown, #A1 or 1,2
columns: null  # your own column names, like columns.sightings.individual=Fin
description: null  # shown in reports
