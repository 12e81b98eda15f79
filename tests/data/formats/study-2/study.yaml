format_version: 2
effort: power
description: 'Simulated data: replicate 1 of seed 1.'
distance: within_habitat
detector_type: multi
