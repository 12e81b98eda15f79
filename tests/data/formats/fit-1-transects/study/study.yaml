format_version: 1
truncation: 5.0
description: 'Simulated data: replicate 1 of seed 1.'
