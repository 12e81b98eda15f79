"""Write a design: 36 traps, a unit apart, set on 5 nights in each season. Usage: python grid.py FOLDER TIME..."""

import sys
from itertools import product
from pathlib import Path

import pandas as pd

from oscr_torch.study.folder import write_tables


def write_grid(folder: Path, times: list[float]) -> None:
    traps = pd.DataFrame([(f"t{x}{y}", x, y) for x, y in product(range(6), repeat=2)], columns=["detector", "x", "y"])
    cells = pd.DataFrame(product([step * 0.55 - 2.725 for step in range(20)], repeat=2), columns=["x", "y"]).round(3)
    occasions = pd.DataFrame({"occasion": range(1, len(times) + 1), "time": times})
    visits = product(occasions["occasion"], range(1, 6), traps["detector"])
    tables = {
        "cells": cells.assign(cell=cells.index, area=0.3025),
        "detectors": traps,
        "occasions": occasions,
        "effort": pd.DataFrame(visits, columns=["occasion", "survey", "detector"]),
    }
    write_tables(tables, {}, folder)


if __name__ == "__main__":
    write_grid(Path(sys.argv[1]), [float(time) for time in sys.argv[2:]])
