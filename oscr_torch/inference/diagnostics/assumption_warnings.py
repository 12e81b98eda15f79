"""What to run when the data reject an assumption, and what a fit of unequal animals still rests on."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np
from scipy.special import ndtr
from torch import Tensor

from oscr_torch._support.warnings import CodedWarning
from oscr_torch.inference.fitting.maximise import Optimum
from oscr_torch.likelihood.plain.chain import make_chain
from oscr_torch.model.model import Model
from oscr_torch.model.options import MOST_HETEROGENEITY_POINTS

_CENTRE_LEVEL = 0.05
_LEVEL = 0.01
"""The significance level of the other tests. It is stricter, as there are several of them."""
_DECISIVE_LEVEL = 0.001
_INVISIBLE_CHANCE = 0.25
"""An animal is nearly invisible if its chance of being seen is under this share of the median animal's."""
_MOST_INVISIBLE_SHARE = 0.05
_TRY_AUTO = "model=auto tries each, and tells them apart."


def p_text(p_value: float) -> str:
    return "p < 0.001" if p_value < 0.001 else f"p = {p_value:.3f}"


def _about_centres(model: Model, test: Mapping[str, float]) -> str:
    finding = (
        "The data reject centres=independent: animals are seen again near where they were seen before "
        f"(correlation {test['correlation']:.2f} over {test['pairs']} pairs of sightings, {p_text(test['p_value'])})."
    )
    if model.form.composite:
        return f"{finding} Run likelihood=full centres=fidelity instead."
    harm = "Survival may then be too low." if model.form.cjs else "N_super is then too low, often by a tenth or more."
    return f"{finding} {harm} Run centres=fidelity instead."


def _about_assumption(model: Model, name: str, p_value: float) -> str:
    if name == "heterogeneity":
        biased = "Survival" if model.form.cjs else "The number of animals"
        return (
            f"The data reject equal animals: some are seen more often than others ({p_text(p_value)}). {biased} is then too "
            "low, and its interval too narrow. Run heterogeneity=true."
        )
    if name == "transients":
        biased = "phi is" if model.form.cjs else "N_super and phi are"
        return (
            f"The data show transients: too many new animals are never seen again ({p_text(p_value)}). "
            f"{biased} then too low. Run transients=true."
        )
    rate = model.survey.rate_name
    where = "at the detector that caught it" if name == "bk" else "anywhere"
    formula = f"{model.settings.formula_for(rate)}+{name}".removeprefix("1+")
    return (
        f"The data show a learned response: once caught, an animal's chance of being caught again {where} changes "
        f'({p_text(p_value)}). That biases the estimates. Run "formula.{rate}={formula}".'
    )


def rejections(
    model: Model, centre_test: Mapping[str, float] | None, p_values: Mapping[str, float]
) -> Iterator[CodedWarning]:
    """A warning for each assumption that the data reject. Its code ends in the name of the test."""
    rejected = {name: p_value for name, p_value in p_values.items() if p_value < _LEVEL}
    if "b" in rejected and "bk" in rejected:  # each sets off the other's test
        weaker = "b" if rejected["bk"] <= rejected["b"] else "bk"
        del rejected[weaker]

    if centre_test and centre_test["p_value"] < _CENTRE_LEVEL:
        text = _about_centres(model, centre_test)
        # Animals that keep their places are unequal, and some of them look like transients.
        explained = [name for name in ("heterogeneity", "transients") if name in rejected]
        if explained and centre_test["p_value"] < _DECISIVE_LEVEL:
            signs = " and ".join(f"{name} ({p_text(rejected[name])})" for name in explained)
            text += f" There are signs of {signs} too, which that may explain. {_TRY_AUTO}"
            rejected = {name: rejected[name] for name in rejected if name not in explained}
        yield CodedWarning("rejected_centres", text)

    for number, (name, p_value) in enumerate(rejected.items(), 1):
        text = _about_assumption(model, name, p_value)
        if number > 1 and number == len(rejected):
            text += f" One fault can set off several tests: {_TRY_AUTO}"
        yield CodedWarning(f"rejected_{name}", text)


def _chance_ever_seen(model: Model, x: Tensor) -> np.ndarray:
    """A resident's chance of being seen at all, by group and class. In a closed model it is for the average occasion."""
    likelihood = model.detection(x).likelihood()
    if model.form.closed:
        missed = likelihood.log_missed_anywhere().exp().mean(-1)
    else:
        residents = replace(model.dynamics(x).untagged(), transients=None)
        population = model.classes.population(residents)
        chain = make_chain(population, likelihood.log_missed.exp(), likelihood.log_density.exp(), model.survey.cells)
        missed = chain.never_seen(chain.unseen_before())
    return 1 - missed.view(len(model.inputs.groups), -1).cpu().numpy()


def _nearly_invisible_share(model: Model, x: Tensor) -> float:
    """The share of residents that are nearly invisible, in the group where that is largest."""
    standard_effect = model.classes.standard_effect.cpu().numpy()
    log_chances = np.log(_chance_ever_seen(model, x).clip(min=1e-300))
    shares = []
    for log_chance in log_chances:
        threshold = np.interp(0, standard_effect, log_chance) + np.log(_INVISIBLE_CHANCE)
        shares.append(ndtr(np.interp(threshold, log_chance, standard_effect, left=-np.inf)))
    return float(max(shares))


def heterogeneity_warnings(optimum: Optimum) -> Iterator[CodedWarning]:
    model = optimum.model
    if not model.settings.heterogeneity or not optimum.converged.all():
        return
    if model.settings.heterogeneity_points == MOST_HETEROGENEITY_POINTS:
        yield CodedWarning(
            "integral_unchecked",
            "The integral over heterogeneity has as many points as are allowed, so its error could not be checked.",
        )
    share = 0.0 if model.form.cjs else _nearly_invisible_share(model, optimum.x)
    if share > _MOST_INVISIBLE_SHARE:
        yield CodedWarning(
            "nearly_invisible",
            f"The fit takes {share:.0%} of animals to be nearly invisible, with under a quarter of the usual chance of being "
            "seen. Their number follows from the normal shape assumed for heterogeneity, which the data cannot check, and "
            f"the intervals leave that doubt out. Fit formula.{model.survey.rate_name}=h2 too, and report both.",
        )
