"""Write the design: 36 traps, a unit apart, set on 5 nights in each of 4 seasons. Usage: python grid.py FOLDER"""

import sys
from itertools import product
from pathlib import Path

import pandas as pd

from oscr_torch.study.folder import write_tables

traps = pd.DataFrame([(f"t{x}{y}", x, y) for x, y in product(range(6), repeat=2)], columns=["detector", "x", "y"])
cells = pd.DataFrame(product([step * 0.55 - 2.725 for step in range(20)], repeat=2), columns=["x", "y"]).round(3)
effort = pd.DataFrame(product(range(1, 5), range(1, 6), traps["detector"]), columns=["occasion", "survey", "detector"])
write_tables(
    {"cells": cells.assign(cell=cells.index, area=0.3025), "detectors": traps, "effort": effort}, {}, Path(sys.argv[1])
)
