"""Random commands share folders with a user who makes, edits and deletes files. None may change a file that is not its own."""

import random
from pathlib import Path

import pytest

from oscr_torch import read_fit
from tests.helpers.common import DATA, oscr
from tests.helpers.quick_figures import quick_figures  # noqa: F401

STUDY = DATA / "formats/study-1"
FIT = DATA / "formats/fit-4"
SCENARIO = [f"scenario.design={STUDY}", "scenario.n_super=60", "scenario.sigma=1.05", "scenario.beta0=-1.5"]
COMMANDS = {
    "fit": [[f"study={STUDY}", "model=closed", f"formula.beta0={term}"] for term in ("1", "time")],
    "compare": [[f"fits=[{FIT}]"]],
    "check": [[f"fit={FIT}", "replicates=2", f"seed={seed}"] for seed in (1, 2)],
    "prepare": [["histories=histories.inp"]],
    "classic": [["caught=[41,50,77]", "recaptured=[0,8,30]"], ["histories=histories.inp"]],
    "demography": [["estimate=219", "ages={12:29,13:28}", "life_history=white_shark"]],
    "export": [[f"study={STUDY}", "length_unit=km", "area_unit=km2"]],
    "example": [[]],
    "simulate": [[*SCENARIO, "models=[chao]", f"replicates={count}", f"studies={count - 1}"] for count in (2, 3)],
    "design": [[*SCENARIO, "tags=0", "trips=4", "shortlist=0"]],
}
TEMPTING = """
    config.yaml config_fit.yaml report.html estimates.csv aic.csv steps.csv priors.csv draws.csv density.gpkg histories.csv
    sensitivity.csv states.csv notes.txt map.png capt.txt trap_7.txt closure.csv totals.csv designs.csv ratios.png README.txt
    multirun.yaml .partial-0123456789ab .partial-mine/notes.txt study/notes.txt study/states.csv best/notes.txt
    bootstrap/notes.txt bootstrap/shards/0000000-mine.npz shards/0000000-mine.npz studies/1/notes.txt
    tensorboard/events.out.tfevents.mine
""".split()  # noqa: SIM905
USER = "the user"


def files():
    return {path: path.read_bytes() for path in Path().rglob("*") if path.is_file()}


def may_change(command, path, writer):
    if writer in (USER, command):
        return writer == command
    is_shared = path.name == ".oscr-manifest.json" or ("bootstrap" in path.parts and command in ("fit", "check"))
    return is_shared or (writer == "check" and command in ("fit", "compare"))


def act_as_user(chance, folder, writers):
    there = sorted(path for path in files() if folder in path.parents)
    action = chance.choice(["make", "make", "edit", "delete"]) if there else "make"
    path = folder / chance.choice(TEMPTING) if action == "make" else chance.choice(there)
    if action == "delete":
        path.unlink()
        return
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("ab") as file:
        file.write(b"mine\n")
    writers[path] = USER


def run_command(command, keys, folder, writers):
    before = files()
    code = oscr(command, *keys, f"out={folder}")
    after = files()
    assert code in (0, 2)
    touched = [path for path in before | after if before.get(path) != after.get(path)]
    assert code == 0 or not touched, f"{command} was refused, and changed {touched}"
    for path in touched:
        assert path not in before or may_change(command, path, writers[path]), f"{command} changed {path}"
        writers[path] = command
    if command == "fit" and code == 0:
        assert read_fit(folder).converged
    return code


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 2, 3])
def test_no_command_changes_a_file_that_it_did_not_write(seed, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("histories.inp").write_text("110 9;\n011 8;\n101 5;\n100 12;\n001 14;\n010 11;\n111 3;\n")
    writers = {Path("histories.inp"): USER}
    chance = random.Random(seed)
    successes = 0
    for command in chance.sample(sorted(COMMANDS), 3 if seed == 1 else len(COMMANDS)):
        home = Path(command)
        assert run_command(command, COMMANDS[command][0], home, writers) == 0
        for _ in range(3):
            act_as_user(chance, home, writers)
            visitor = chance.choice([command, command, chance.choice(sorted(COMMANDS))])
            folder = chance.choice([home, home, home, home, home / "study", home / "best", Path()])
            successes += run_command(visitor, chance.choice(COMMANDS[visitor]), folder, writers) == 0
    assert successes >= 3
