import os
import re
import shutil
import subprocess
from copy import deepcopy
from dataclasses import replace
from statistics import geometric_mean

import numpy as np
import pandas as pd
import pytest
import torch

from oscr_torch import read_study
from oscr_torch._support.process_settings import tune_process
from oscr_torch.simulation.effort_response import USUAL_REFERENCE
from tests.helpers import pretend_device
from tests.helpers.common import ROOT, TINY, TINY_LINES, simulated_study, skip_unless_required, write_tables

tune_process()
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def strict_reports(monkeypatch):
    """A figure or a check that fails only warns a user, but must fail a test."""
    monkeypatch.setattr("oscr_torch.report.failures.print_warnings", lambda warnings: pytest.fail(warnings[0]))
    monkeypatch.setattr("oscr_torch.inference.diagnostics.guard._unforeseen", lambda error: pytest.fail(repr(error)))


@pytest.fixture
def pretend_gpu(monkeypatch):
    with pretend_device.installed(monkeypatch) as device:
        yield device


@pytest.fixture(scope="session")
def shared():
    """Other people's data files, which are kept beside the repository and not in it."""
    folder = ROOT.parent / "shared"
    if not folder.is_dir():
        skip_unless_required("needs the reference data in ../shared")
    return folder


@pytest.fixture(scope="session")
def cape_cod():
    return read_study("cape_cod")


@pytest.fixture
def tiny_folder(tmp_path):
    return write_tables(tmp_path / "tiny", TINY)


@pytest.fixture(scope="session")
def tiny_studies(tmp_path_factory):
    """Reading a study takes longer than most tests of one, so each test gets a copy."""
    return [read_study(write_tables(tmp_path_factory.mktemp("tiny"), tables)) for tables in (TINY, TINY_LINES)]


@pytest.fixture
def tiny(tiny_studies):
    return deepcopy(tiny_studies[0])


@pytest.fixture
def tiny_lines(tiny_studies):
    return deepcopy(tiny_studies[1])


@pytest.fixture(scope="session")
def line_scenario(tmp_path_factory):
    """64 squares of side 5, and five occasions of four surveys, each with lines from two platforms."""
    surveys = [(f"s{t}{k}", t, 2 + (7 * (4 * t + k)) % 11) for t in range(1, 6) for k in range(4)]
    tables = {
        "cells": "cell,x,y,area,depth\n"
        + "".join(f"c{x}{y},{5 * x + 2.5},{5 * y + 2.5},25,{(x - 3.5) / 2}\n" for x in range(8) for y in range(8)),
        "transects": "survey,occasion,platform,x0,y0,x1,y1\n"
        + "".join(f"{s},{t},plane,0,{y},40,{y + 9}\n{s},{t},ship,{3 * y},18,{3 * y},40\n" for s, t, y in surveys),
    }
    return {
        "design": str(write_tables(tmp_path_factory.mktemp("lines"), tables)),
        "n_super": 300,
        "p0": {"plane": 0.5, "ship": 0.8},
        "scale": {"plane": 3.0, "ship": 2.0},
        "detection": {"ship": "hazard_rate"},
        "sigma_move": 8.0,
        "density": {"depth": -0.5},
        "gamma": 0.3,
        "eta": "gamma",
    }


@pytest.fixture(scope="session")
def small_design(tmp_path_factory):
    """Five occasions, nine detectors and 49 cells: quick to fit, and enough to identify every model."""
    places = [(x, y) for x in range(7) for y in range(7)]
    detectors = [(x, y) for x in (2, 3, 4) for y in (2, 3, 4)]
    occasions = ["2020-06", "2020-07", "2021-06", "2021-07", "2022-06"]
    visits = [(o, f"d{x}{y}", 3 + (x * y + 3 * t) % 7) for t, o in enumerate(occasions) for x, y in detectors]
    # The typical survey has the effort that a scenario's beta0 refers to.
    unit = 4 * USUAL_REFERENCE / geometric_mean(effort for _, _, effort in visits)
    tables = {
        "cells": "cell,x,y,area,depth\n" + "".join(f"c{x}{y},{x},{y},1,{(x - 3) / 2}\n" for x, y in places),
        "detectors": "detector,x,y\n" + "".join(f"d{x}{y},{x},{y}\n" for x, y in detectors),
        "effort": "occasion,detector,surveys,effort\n"
        + "".join(f"{occasion},{detector},4,{effort * unit}\n" for occasion, detector, effort in visits),
    }
    return write_tables(tmp_path_factory.mktemp("small"), tables)


@pytest.fixture(scope="session")
def small_scenario(small_design):
    return {
        "design": str(small_design),
        "n_super": 300,
        "sigma": 1.05,
        "beta0": -1.8,
        "tag_probability": 0.3,
        "eta": 0.3,
    }


@pytest.fixture(scope="session")
def small(small_scenario):
    groups = {"female": {"share": 0.5, "phi": 0.8}, "male": {"share": 0.5}}
    return simulated_study(small_scenario | {"groups": groups, "group_known": 0.8}, seed=3)


@pytest.fixture(scope="session")
def wide(tmp_path_factory):
    """2,025 cells and 400 detectors over 45 sigmas, in which one animal is seen in opposite corners."""
    places = np.random.default_rng(1).uniform(1, 43, (400, 2)).round(2)
    places[:2] = [[1, 1], [43, 43]]
    tables = {
        "cells": "cell,x,y,area,depth\n" + "".join(f"{x}-{y},{x},{y},1,{x / 9}\n" for x, y in np.ndindex(45, 45)),
        "detectors": "detector,x,y,bait\n" + "".join(f"d{j},{x},{y},{j % 2}\n" for j, (x, y) in enumerate(places)),
        "effort": "occasion,detector,surveys\n" + "".join(f"{t + 1},d{j},3\n" for t, j in np.ndindex(3, 400)),
    }
    design = str(write_tables(tmp_path_factory.mktemp("wide"), tables))
    groups = {"groups": {"a": {}, "b": {}}, "group_known": 0.7}
    study = simulated_study({"design": design, "n_super": 60, "sigma": 1, "beta0": -1, "centres": "static"} | groups)
    far = {"individual": study.encounters["individual"][0], "occasion": "2", "detector": ["d0", "d1"], "count": 1}
    return study, replace(study, encounters=pd.concat([study.encounters, pd.DataFrame(far)], ignore_index=True))


@pytest.fixture
def rscript():
    """The one that RSCRIPT names, or else the one on the path."""
    oldest = re.search(r"reticulate ([\d.]+) or later", (ROOT / "docs/how-to/r.md").read_text(encoding="utf-8"))[1]
    program = shutil.which(os.environ.get("RSCRIPT") or "Rscript")
    probe = f"stopifnot(packageVersion('reticulate') >= '{oldest}')"
    if not program or subprocess.run([program, "-e", probe], capture_output=True, timeout=60).returncode:
        skip_unless_required(f"needs R with reticulate {oldest} or later")
    return program
