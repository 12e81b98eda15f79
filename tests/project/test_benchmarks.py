"""The benchmarks are not timed here, but they reach into the package by name, and must report a job that goes wrong."""

import runpy
import subprocess
import sys
from importlib import import_module
from pkgutil import iter_modules, resolve_name

import pytest

from oscr_torch.api.calling import Call
from oscr_torch.api.commands import COMMANDS
from oscr_torch.cli.values import key_named
from tests.helpers.common import ROOT


@pytest.fixture
def features(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    return import_module("benchmarks.features")


def test_each_stage_names_functions_that_exist():
    stages = runpy.run_path(str(ROOT / "scripts/benchmarks/stages.py"))["_STAGES"]
    assert all(callable(resolve_name(f"oscr_torch.{place}")) for places in stages.values() for place in places)


def test_every_benchmark_can_be_imported(features):
    for module in iter_modules([ROOT / "scripts/benchmarks"]):
        if module.name not in ("__main__", "loaded"):
            import_module(f"benchmarks.{module.name}")


def test_every_command_and_kind_of_interval_is_a_feature(features):
    main = features.MAIN.values()
    assert {feature.function for feature in main} == {*COMMANDS, *features.PYTHON_ONLY}
    assert {feature.keys.get("intervals", "wald") for feature in main} == set(COMMANDS["fit"].keys["intervals"].choices)


def test_the_keys_of_every_feature_suit_python_and_the_command_line(features):
    for feature in (features.MAIN | features.LARGE).values():
        command = COMMANDS.get(feature.function)
        if command is not None:
            Call.of(command, feature.keys | ({"study": "cape_cod"} if "study" in command.keys else {}))
            for word in import_module("benchmarks.jobs").as_words(feature.keys):
                key_named(command, word.partition("=")[0])


def test_missing_reference_studies_are_skipped_with_a_notice(features, monkeypatch, tmp_path, capsys):
    monkeypatch.setattr("benchmarks.catalogue.REFERENCE", tmp_path / "missing")
    assert list(features._chosen_features(["wald", "reference"])) == ["wald"]
    assert "reference studies are skipped" in capsys.readouterr().out


def test_a_command_that_is_refused_or_overruns_is_reported(features, tmp_path):
    mistaken = features.Feature("fit", {"no_such_key": 1})
    assert features._measure(mistaken, "usual", "command", 60, tmp_path).startswith("refused: oscr fit has no key")
    assert features._measure(features.MAIN["doctor"], "usual", "command", 0.01, tmp_path) == "overran 0.01 s"


@pytest.mark.slow
def test_features_prints_the_growth_of_a_call_and_any_overrun():
    def printed(*keys):
        command = [sys.executable, "-m", "benchmarks", "features", "interfaces=python", *keys]
        return subprocess.run(command, cwd=ROOT / "scripts", capture_output=True, text=True, check=True).stdout

    assert "time x" in printed("features=read_study", "sizes=[usual,cells]")
    assert "overran 0.01 s" in printed("features=posterior", "sizes=usual", "limit=0.01")
