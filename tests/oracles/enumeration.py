"""The likelihoods by summing over every path, written from their definitions. Shares only parameter values with oscr."""

from itertools import product
from types import SimpleNamespace

import numpy as np
import pandas as pd
import torch
from scipy.special import expit, roots_hermitenorm
from scipy.stats import binom, poisson

BEFORE, PRESENT, AWAY, DEAD = range(4)


def normal_points(settings):
    if not settings.heterogeneity:
        return np.zeros(1), np.ones(1)
    points, weights = roots_hermitenorm(settings.heterogeneity_points)
    kept = np.abs(points) < 4.5
    return points[kept], weights[kept] / weights[kept].sum()


def with_odds_times(chance, factor):
    return chance * factor / (1 - chance + chance * factor)


class BruteForce:
    """Each row of `groups`, numbered c, is one of the model's groups at one value of the lifelong effect."""

    def __init__(self, model, x):
        self.model, self.x, self.settings, self.study = model, x, model.settings, model.inputs.study
        self.occasions, groups = list(model.inputs.occasions), model.inputs.groups.table
        self.T, self.area = len(self.occasions), self.study.cells["area"].to_numpy()
        self.cell_xy = self.study.cells[["x", "y"]].to_numpy()
        self.states = range(4 if self.settings.deaths else 3)
        points, weights = normal_points(self.settings)
        self.group = np.arange(len(groups)).repeat(len(points))
        self.groups, self.weight = groups.iloc[self.group].reset_index(drop=True), np.tile(weights, len(groups))
        self.individual_multiplier = np.exp(self.values("heterogeneity", otherwise=0.0) * np.tile(points, len(groups)))
        self.p = SimpleNamespace()
        if self.settings.closed or self.settings.composite:
            self.p.n_present = self.by_row(model.sizes(x), self.T) * self.weight[:, None]
        if not self.settings.closed:
            self.read_population(model, x)
        self.read_detection(model, x)

    def by_row(self, table, *shape):
        return np.broadcast_to(table[0].detach().numpy(), (self.group[-1] + 1, *shape))[self.group]

    def values(self, name, *shape, otherwise=np.nan):
        if name not in self.model.predictors:
            return np.full((len(self.group), *shape), otherwise)
        return self.by_row(self.model.values(name, self.x), *shape)

    def read_population(self, model, x):
        p, dynamics, by_tag = self.p, model.dynamics(x), (3, self.T - 1)
        for name in ("kappa", "tau", "retention", "delta_present", "delta_away"):
            setattr(p, name, self.values(name))
        p.transients = self.values("transients", otherwise=0.0)
        p.n_super, p.entry = self.by_row(dynamics.n_super) * self.weight, self.by_row(dynamics.entry, self.T)
        p.phi, p.eta = self.values("phi", *by_tag), self.by_row(dynamics.eta, *by_tag)
        p.survival = self.values("survival", *by_tag, otherwise=1.0)
        lengths = np.diff(self.study.occasions["time"]) if self.settings.rates == "per_time" else np.ones(self.T - 1)
        if self.settings.turnover:
            p.entry = self.entry_from_turnover(p.phi[:, 0], lengths)
        if self.settings.deaths:
            p.survival = p.survival**lengths
        else:
            p.phi = p.phi**lengths

    def entry_from_turnover(self, phi, lengths):
        """Follows a population that starts at 1. What survivors do not account for must have entered."""
        growth = self.values("growth", self.T - 1)
        if self.settings.turnover == "recruitment":
            growth = phi + self.values("recruitment", self.T - 1)
        size = np.ones(len(phi))
        entrants = [size]
        for t, length in enumerate(lengths):
            survivors, size = size * phi[:, t] ** length, size * growth[:, t] ** length
            entrants.append(size - survivors)
        return (entrants / np.sum(entrants, 0)).T

    def read_density(self, model, x):
        spatial = self.settings.spatial
        density = model.typical_detection(x).log_density.exp() if spatial else torch.tensor(self.area[None])
        density = self.by_row(density, self.T, len(self.area))
        self.pi = density / density.sum(-1, keepdims=True)

    def with_individual_effect(self, hazard, individual_multiplier):
        if self.settings.detector_type in ("count", "multi"):
            return hazard * individual_multiplier
        return -np.log1p(-with_odds_times(-np.expm1(-hazard), individual_multiplier))

    def by_detector(self, table, column):
        wide = table.pivot(index="occasion", columns="detector", values=column)
        return wide.reindex(index=self.occasions, columns=self.study.detectors["detector"]).fillna(0).to_numpy(float)

    def read_detection(self, model, x):
        detection = model.typical_detection(x)
        self.K = self.by_detector(self.study.effort, "surveys")
        d2 = ((self.study.detectors[["x", "y"]].to_numpy()[:, None] - self.cell_xy) ** 2).sum(
            -1
        ) * self.settings.spatial
        log_rate, sigma = (
            self.by_row(table[..., 0], *self.K.shape, 1) for table in (detection.hazards.log_rate, detection.sigma)
        )
        self.hazard = self.with_individual_effect(
            np.exp(log_rate - d2 / (2 * sigma**2)), self.individual_multiplier[:, None, None, None]
        )
        self.read_density(model, x)

    def sightings(self, name):
        """P(record | present) by group, occasion and cell, and whether the animal was seen in each occasion."""
        y = self.by_detector(self.study.encounters[self.study.encounters["individual"] == name], "count")
        if self.settings.detector_type == "count":
            return poisson.pmf(y[..., None], self.K[..., None] * self.hazard).prod(2), y.any(1)
        return binom.pmf(y[..., None], self.K[..., None], 1 - np.exp(-self.hazard)).prod(2), y.any(1)

    def animal(self, row):
        emission, seen = self.sightings(row["individual"])
        states = self.study.states[self.study.states["individual"] == row["individual"]]
        known = {
            self.occasions.index(o): {"present": PRESENT, "away": AWAY}[s]
            for o, s in zip(states["occasion"], states["state"], strict=True)
        }
        tagged = self.occasions.index(row["tagged"]) if pd.notna(row.get("tagged")) else self.T
        if "tagged" not in row and known:
            tagged = max(min(known), seen.argmax())
        if self.settings.model != "telemetry":
            known = {}
        elif not self.settings.composite:
            known = {t: state for t, state in known.items() if t >= seen.argmax()}
        groups = [
            c
            for c, group in self.groups.iterrows()
            if all(pd.isna(row.get(k)) or row[k] == v for k, v in group.items())
        ]
        return SimpleNamespace(emission=emission, seen=seen, known=known, tagged=tagged, groups=groups, end=self.T)

    def animals(self):
        return [self.animal(row) for _, row in self.study.individuals.iterrows()]

    def unseen(self):
        return self.animal(pd.Series({"individual": None} | dict.fromkeys(self.groups)))

    def step(self, c, status, t, now, then):
        """P(a resident's next state | its state at t)"""
        if now == DEAD:
            return float(then == DEAD)
        survives, here = self.p.survival[c, status, t], (self.p.phi if now == PRESENT else self.p.eta)[c, status, t]
        return {PRESENT: survives * here, AWAY: survives * (1 - here), DEAD: 1 - survives}[then]

    def state_path(self, c, states, tagged):
        first = next((t for t, state in enumerate(states) if state != BEFORE), None)
        if first is None or states[first] != PRESENT or BEFORE in states[first:]:
            return 0.0
        as_resident = 1.0
        for t in range(first, self.T - 1):
            status = 0 if tagged == self.T else 1 if t < tagged else 2
            as_resident *= self.step(c, status, t, states[t], states[t + 1])
        as_transient = all(state == (DEAD if self.settings.deaths else AWAY) for state in states[first + 1 :])
        share = self.p.transients[c]
        return (1 if self.settings.cjs else self.p.entry[c, first]) * (share * as_transient + (1 - share) * as_resident)

    def centre_step(self, c, t):
        same, fresh = np.eye(len(self.area)), np.tile(self.pi[c, t], (len(self.area), 1))
        if self.settings.centres == "walk":
            d2 = ((self.cell_xy[:, None] - self.cell_xy) ** 2).sum(-1)
            weight = self.area * np.exp(-d2 / (2 * self.p.tau[c] ** 2))
            return weight / weight.sum(1, keepdims=True)
        kappa = self.p.kappa[c] if self.settings.centres == "fidelity" else self.settings.centres == "static"
        return kappa * same + (1 - kappa) * fresh

    def reports(self, c, states, animal):
        states = [AWAY if state == DEAD else state for state in states]  # a tag cannot tell them apart
        if any(states[t] != state for t, state in animal.known.items()):
            return 0.0
        if self.settings.telemetry != "imperfect" or animal.tagged == self.T:
            return 1.0
        retention, heard = self.p.retention[c], {PRESENT: self.p.delta_present[c], AWAY: self.p.delta_away[c]}
        total = 0.0
        for failed_from in range(animal.tagged + 1, self.T + 1):
            chance = retention ** (failed_from - animal.tagged - 1) * (1 - retention if failed_from < self.T else 1)
            for t in range(animal.tagged + 1, animal.end):
                delta = heard[states[t]] if t < failed_from else 0
                chance *= delta if t in animal.known else 1 - delta
            total += chance
        return total

    def state_paths(self, animal):
        """Those that have the animal present whenever it was seen."""
        choices = [[PRESENT] if seen else self.states for seen in animal.seen]
        if self.settings.cjs:
            choices[: animal.seen.argmax()] = [[BEFORE]] * animal.seen.argmax()
        return product(*choices)

    def paths(self, animal):
        """(group, states, centres by occasion, expected number of animals with this path and these data)

        The last two are arrays, over all paths of the centre.
        """
        for c in animal.groups:
            steps = [self.centre_step(c, t) for t in range(self.T)]
            for states in self.state_paths(animal):
                if not (prior := self.state_path(c, states, animal.tagged)):
                    continue
                first = states.index(PRESENT)
                centres = [None] * first + list(np.indices([len(self.area)] * (self.T - first)))
                chance = prior * self.p.n_super[c] * self.reports(c, states, animal) * self.pi[c, first, centres[first]]
                for t in range(first, self.T):
                    chance *= steps[t][centres[t - 1], centres[t]] if t > first else 1
                    chance *= animal.emission[c, t, centres[t]] if states[t] == PRESENT else 1
                yield c, states, centres, chance

    def mass(self, animal):
        return sum(path[-1].sum() for path in self.paths(animal))

    def given_first_record(self, animal):
        first = animal.seen.argmax()
        first_record = self.p.n_super * (self.pi * animal.emission)[:, first].sum(-1)
        return self.mass(animal) / first_record[animal.groups].sum()

    def closed(self):
        size = self.p.n_present
        total = -(size * (1 - (self.pi * self.unseen().emission).sum(-1))).sum()
        for animal in self.animals():
            total += np.log((size * (self.pi * animal.emission).sum(-1))[animal.groups].sum(0))[animal.seen].sum()
        return total

    def composite(self):
        q = (self.pi * np.exp(-self.hazard.sum(2))).sum(-1) ** self.K.max(1)
        total = self.closed()
        for animal in self.animals():
            (c,), chance = animal.groups, 0.0
            for states in product(range(3), repeat=self.T):
                emitted = [
                    (1 - q[c, t] if seen else q[c, t]) if states[t] == PRESENT else not seen
                    for t, seen in enumerate(animal.seen)
                ]
                chance += self.state_path(c, states, animal.tagged) * self.reports(c, states, animal) * np.prod(emitted)
            total += np.log(chance)
        return total

    def log_likelihood(self):
        if self.settings.closed or self.settings.composite:
            return self.closed() if self.settings.closed else self.composite()
        if self.settings.cjs:
            return sum(np.log(self.given_first_record(animal)) for animal in self.animals())
        return (
            sum(np.log(self.mass(animal)) for animal in self.animals())
            - self.p.n_super.sum()
            + self.mass(self.unseen())
        )

    def counts(self, animal):
        """Expected counts by occasion and state, and of present animals by occasion and cell."""
        by_state, by_cell = np.zeros((self.T, len(self.states))), np.zeros((self.T, len(self.area)))
        for _, states, centres, chance in self.paths(animal):
            for t, state in enumerate(states):
                by_state[t, state] += chance.sum()
                if state == PRESENT:
                    np.add.at(by_cell[t], centres[t], chance)
        return by_state, by_cell


class SurveyBySurvey(BruteForce):
    """Walks through each animal's surveys in turn. Parameters come from the coefficients, and not from oscr's pooled tables."""

    def read_detection(self, model, x):
        self.cache = {}
        self.type = self.settings.detector_type or "proximity"
        effort = self.study.effort.merge(self.study.detectors).merge(self.study.occasions)
        self.visits = effort[effort["effort"] > 0] if "effort" in effort else effort.assign(effort=1.0)
        self.read_density(model, x)

    def linear(self, name, covariates):
        if (key := (name, *(covariates[column] for column in self.model.formulas[name].frame))) not in self.cache:
            self.cache[key] = self.work_out_linear(name, covariates)
        return self.cache[key]

    def work_out_linear(self, name, covariates):
        formula, predictor = self.model.formulas[name], self.model.predictors[name]
        frame = pd.DataFrame({key: pd.Series([covariates[key]], dtype=own.dtype) for key, own in formula.frame.items()})
        matrix, offset = formula.terms.evaluate(frame.reindex([0]))
        row = dict(zip(formula.terms.names, matrix[0], strict=True))
        coefficients = predictor.coefficients(self.x[:, self.model.places[name]])[0].detach().numpy()
        return coefficients @ [row[term] for term in predictor.terms] + offset[0]

    def multiplier(self, visit):
        if self.settings.effort != "power":
            return visit["effort"]
        if "beta1" not in self.model.predictors:
            return 1.0
        centred = np.log(visit["effort"]) - np.log(self.visits["effort"]).mean()
        if self.settings.effort_offset == 1:
            pairs = len(self.study.effort[["occasion", "survey"]].drop_duplicates()) * len(self.study.detectors)
            centred = np.log1p(visit["effort"]) - np.log1p(self.visits["effort"]).sum() / pairs
        return np.exp(self.model.values("beta1", self.x).item() * centred)

    def work_out_hazard(self, covariates):
        k = np.ones(len(self.area))
        if self.settings.spatial:
            distance = np.hypot(*(self.cell_xy - [covariates["x"], covariates["y"]]).T)
            if self.study.detours is not None:
                distance *= 1 + self.study.detours[
                    list(self.study.detectors["detector"]).index(covariates["detector"])
                ].astype(float)
            scaled = distance / np.exp(self.linear("sigma", covariates))
            if self.settings.detection == "hazard_rate":
                k = 1 - np.exp(-(scaled ** -np.exp(self.linear("shape", covariates))))
            else:
                k = np.exp(-scaled if self.settings.detection == "exponential" else -(scaled**2) / 2)
        beta0 = self.linear("beta0", covariates)
        at_unit_effort = (
            np.exp(beta0) * k if self.settings.detection_scale == "hazard" else -np.log(1 - expit(beta0) * k)
        )
        return self.multiplier(covariates) * at_unit_effort

    def hazard(self, visit, b, bk):
        """By group and cell."""
        if (key := (visit.name, b, bk)) not in self.cache:
            groups = self.model.inputs.groups.table.iterrows()
            typical = [self.work_out_hazard({"b": float(b), "bk": float(bk), **own, **visit}) for _, own in groups]
            self.cache[key] = self.with_individual_effect(
                np.array(typical)[self.group], self.individual_multiplier[:, None]
            )
        return self.cache[key]

    def record(self, occasion, rows):
        chance, caught_at = np.ones((len(self.groups), len(self.area))), set()
        visits = self.visits[self.visits["occasion"] == occasion]
        for survey in sorted(set(visits["survey"]), key=int):
            own, now = visits[visits["survey"] == survey], rows[rows["survey"] == survey]
            h = np.array([self.hazard(row, bool(caught_at), row["detector"] in caught_at) for _, row in own.iterrows()])
            y = now.set_index("detector")["count"].reindex(own["detector"], fill_value=0).to_numpy(int)[:, None, None]
            if self.type == "multi":
                total = h.sum(0)
                chance *= (y * h).sum(0) / total * (1 - np.exp(-total)) if y.any() else np.exp(-total)
            else:
                chance *= (poisson.pmf(y, h) if self.type == "count" else binom.pmf(y, 1, 1 - np.exp(-h))).prod(0)
            caught_at |= set(now["detector"])
            if "removed" in now and now["removed"].any():
                break
        return chance

    def sightings(self, name):
        rows = self.study.encounters[self.study.encounters["individual"] == name]
        by_occasion = [(occasion, rows[rows["occasion"] == occasion]) for occasion in self.occasions]
        emission = np.stack([self.record(*own) for own in by_occasion], 1)
        return emission, np.array([len(own) > 0 for _, own in by_occasion])

    def animal(self, row):
        """After a loss there is no factor of any kind."""
        animal, rows = super().animal(row), self.study.encounters
        if "removed" in rows and rows["removed"][rows["individual"] == row["individual"]].any():
            animal.end = animal.seen.nonzero()[0][-1] + 1
            animal.emission[:, animal.end :] = 1
            animal.known = {t: state for t, state in animal.known.items() if t < animal.end}
        return animal
