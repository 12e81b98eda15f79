"""Tensors follow the chosen device. Without a GPU, `meta` plays the part of the other device."""

import math
from dataclasses import fields, is_dataclass, replace

import numpy as np
import pytest
import torch
from torch._subclasses import FakeTensorMode
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import oscr_torch
from oscr_torch.inference.fitting.data_sets import DataSets
from oscr_torch.likelihood.kernels.cuda.launcher import WarpLauncher
from oscr_torch.likelihood.kernels.engine import FusedEngine
from oscr_torch.likelihood.optimize.curvature import preconditioner
from oscr_torch.likelihood.optimize.lbfgs import Stopping, minimise
from oscr_torch.model.options import MODELS
from oscr_torch.simulation.simulator import simulate_batch
from tests.helpers.common import PLAIN, model_at_random, worker_for
from tests.helpers.latent_cases import BY_SURVEY as LATENT_BY_SURVEY
from tests.helpers.latent_cases import CASES as LATENT
from tests.helpers.latent_cases import UNEQUAL
from tests.helpers.likelihood_cases import CASES
from tests.helpers.stray_tensors import PLAINLY, NoStrays
from tests.helpers.survey_cases import CASES as BY_SURVEY
from tests.helpers.survey_cases import tiny_surveys
from tests.helpers.turnover_cases import CASES as TURNOVER


class IdleLauncher(WarpLauncher):
    def __call__(self, kernel, teams, *arguments):
        assert {tensor.device.type for tensor in tree_leaves(arguments)} == {"meta"}


def moved(item, convert):
    if isinstance(item, torch.Tensor):
        return convert(item)
    if isinstance(item, tuple):
        return tuple(moved(part, convert) for part in item)
    if is_dataclass(item) and not isinstance(item, FusedEngine):
        return replace(item, **{field.name: moved(getattr(item, field.name), convert) for field in fields(item)})
    return item


QUICK_CASES = (
    [CASES[name] for name in ("telemetry", "closed, unknown groups", "everything")]
    + [{"detection": "hazard_rate", "quadrature": 0.01, "formula": {"eta": "gamma"}}]
    + [BY_SURVEY["bk, fidelity"] | {"detector_type": "multi"}, LATENT["everything"], TURNOVER["cjs, everything"]]
)
SLOW_CASES = (
    [CASES["fidelity by sex"], CASES["walk"], {"likelihood": "composite"}, LATENT["h3, closed"]]
    + [case | {"detector_type": "multi"} for case in (BY_SURVEY["curves by survey"], LATENT_BY_SURVEY["curves"])]
    + [UNEQUAL | {"detection": "half_normal", "quadrature": 0.01}, TURNOVER["deaths"], TURNOVER["growth"]]
)


@pytest.mark.parametrize("settings", QUICK_CASES + [pytest.param(case, marks=pytest.mark.slow) for case in SLOW_CASES])
@pytest.mark.parametrize("fused", [False, pytest.param(True, marks=pytest.mark.slow)], ids=["plain", "fused"])
def test_likelihood_and_gradient_stay_on_the_device(tiny, tiny_lines, tmp_path, settings, fused):
    """Fake tensors hold no values, so this also shows that an evaluation never waits for the host."""
    study = (
        tiny_surveys(tmp_path, "multi")
        if "detector_type" in settings
        else tiny_lines
        if "detection" in settings
        else tiny
    )
    launch = IdleLauncher(processors=1, capability=(9, 0))
    engine = FusedEngine(PLAIN.device, PLAIN.room, on_gpu=True, launch=launch) if fused else PLAIN
    model, data, x = model_at_random(study, engine=engine, **settings)
    objective = data.objective(model)
    mode = FakeTensorMode()

    def fake(tensor):
        return mode.from_tensor(tensor.to("meta"))

    model.survey, model._log_area_share = moved((model.survey, model._log_area_share), fake)
    model.classes, model.step_lengths = moved((model.classes, model.step_lengths), fake)
    model.chain_classes = moved(model.chain_classes, fake)
    model.predictors = {name: moved(predictor, fake) for name, predictor in model.predictors.items()}
    objective, x = replace(objective, data=moved(objective.data, fake)), fake(x)
    with mode:
        nll, gradient = objective(x)
        with pytest.raises(RuntimeError, match="device"):
            x @ torch.ones(model.size, 2, dtype=torch.float64)
    assert (nll.device.type, gradient.device.type, gradient.dtype) == ("meta", "meta", torch.float64)


@pytest.mark.slow
def test_whole_jobs_make_no_tensor_on_the_default_device(small_scenario, small, line_scenario):
    groups = {"groups": {"a": {}, "b": {}}, "group_known": 0.7, "centres": "walk", "tau": 1.0}
    with torch.device("meta"), NoStrays():
        with pytest.raises(AssertionError, match="default device"):
            torch.ones(2)
        plain = worker_for(small_scenario, MODELS, PLAIN)(range(2), lambda steps: None)
        rich = worker_for(small_scenario | groups, engine=PLAIN, centres="fidelity", formula={"phi": "group"})(
            range(1), lambda steps: None
        )
        lines = worker_for(line_scenario, engine=PLAIN, quadrature=0.01, formula={"phi": "1", "eta": "1"})(
            range(1), lambda steps: None
        )
        traps = small_scenario | {"detector_type": "multi", "b": 0.5, "bk": 0.5, "losses": 0.1}
        trapped = worker_for(traps, engine=PLAIN, formula={"beta0": "b+bk"})(range(1), lambda steps: None)
        fit = oscr_torch.fit(
            small, "open", formula={"phi": "1"}, intervals="profile", interval_parameters=["N_super"], **PLAINLY
        )
        tables = [fit.states(), fit.density(), fit.predict("eta", {"occasion": ["2020-07"]})]
        tests = oscr_torch.check(fit, replicates=2, **PLAINLY).tests
    assert np.isfinite(
        [*plain["open.nll"], *rich["open.nll"], *lines["open.nll"], *trapped["open.nll"], *tests["p_value"]]
    ).all()
    assert all(len(table) for table in tables)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("truth", "options"),
    [
        ({"heterogeneity": 0.5, "transients": 0.2, "survival": 0.8}, UNEQUAL | {"transients": True, "deaths": True}),
        ({"eta": 0, "growth": 1, "rates": "per_time"}, {"fixed": {"eta": 0}, "formula": {"growth": "1"}}),
        ({"heterogeneity": 1}, {"likelihood": "cjs", "formula": {"beta0": "h2", "phi": "1", "eta": "1"}}),
    ],
    ids=["unequal", "growth", "cjs"],
)
def test_nor_do_those_with_classes_or_turnover(small_scenario, small, truth, options):
    with torch.device("meta"), NoStrays():
        process = worker_for(small_scenario | truth, engine=PLAIN, **options).process
        sizes = simulate_batch(process, 1, [0]).n_super
        fit = oscr_torch.fit(small, "open", **options, **PLAINLY)
        states, tests = fit.states(), oscr_torch.check(fit, replicates=2, **PLAINLY).tests
    assert sizes.sum() == 300
    assert np.isfinite([*states["present"], *tests["p_value"]]).all()


class CountWaits(TorchDispatchMode):
    """Counts the operations that would make a GPU wait for the host."""

    waits = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        masked = func.__name__.startswith("index") and any(
            getattr(leaf, "dtype", None) == torch.bool for leaf in tree_leaves(args[1:])
        )
        self.waits += masked or any(
            name in func.__name__ for name in ("nonzero", "local_scalar", "unique", "masked_select", "check_errors")
        )
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("steps_per_wait", [1, 3])
def test_the_optimiser_waits_only_so_often_and_ends_at_the_same_place(small_scenario, steps_per_wait):
    worker = worker_for(small_scenario)
    model = worker.models["open"]
    optimum = DataSets(simulate_batch(worker.process, 1, range(3)).histories).fit(model)
    guess = torch.eye(model.size, dtype=torch.float64).expand(3, -1, -1) / 100
    problem = (optimum.objective.select, optimum.x + 0.05, guess, Stopping())
    with CountWaits() as counter:
        result = minimise(*problem, steps_per_wait)
    steps = int(result.evaluations.max()) - 1
    assert counter.waits == 1 + math.ceil(steps / steps_per_wait) > 3
    assert len(result.evaluations.unique()) > 1
    torch.testing.assert_close(vars(result), vars(minimise(*problem)), rtol=0, atol=1e-9)


def test_eigh_is_kept_for_the_matrices_that_need_it(monkeypatch):
    eigh, sizes = torch.linalg.eigh, []
    monkeypatch.setattr(torch.linalg, "eigh", lambda matrices: sizes.append(len(matrices)) or eigh(matrices))
    curvatures = torch.tensor([[4.0, 2.0], [4.0, -2.0], [5.0, 8.0]], dtype=torch.float64)
    torch.testing.assert_close(preconditioner(curvatures.diag_embed(), 1.0), (1 / curvatures.abs()).diag_embed())
    assert sizes == [1]
