"""Where and when the survey looked."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import shapely

from oscr_torch import progress
from oscr_torch.errors import OscrError
from oscr_torch.field.formats.legs import make_legs
from oscr_torch.field.formats.stations import Stations
from oscr_torch.field.formats.tracks import Track
from oscr_torch.field.geometry.grid import cell_tables
from oscr_torch.field.tables.account import MERGED, Account
from oscr_torch.field.tables.periods import Periods
from oscr_torch.preparation.recipe import Recipe
from oscr_torch.preparation.site import Site

STATION_REACH_KM = 0.5
"""A sighting this near a station, or a station this near the state space, counts as there."""
_REPEAT, OUTSIDE = "repeats another track", "outside the state space"
_LEAST_KM = 0.001
"""A boat at rest is still looking, but an effort of 0 would say that it was not there."""
_ENDS = ["longitude0", "latitude0", "longitude1", "latitude1"]


@dataclass(frozen=True)
class Effort:
    detectors: pd.DataFrame
    """detector, x, y, `shape` (a cell or a point), then covariates."""
    visits: pd.DataFrame
    """trip, day, detector, km, and the `first` and `last` local time of that trip in that place on that day."""
    daily: pd.DataFrame = field(default_factory=pd.DataFrame)
    """By detector and trip: a station's effort, and its covariates that change."""

    def __add__(self, other: "Effort") -> "Effort":
        if twins := set(self.detectors["detector"]) & set(other.detectors["detector"]):
            raise OscrError(f"Station {min(twins)} has the name of a searched cell. Rename it.")
        detectors = pd.concat(
            [self.detectors.assign(kind="track"), other.detectors.assign(kind="station")], ignore_index=True
        )
        return Effort(detectors, pd.concat([self.visits, other.visits], ignore_index=True), other.daily)

    def surveys(self, periods: Periods) -> pd.DataFrame:
        """occasion, trip, and its number in time order as `survey`."""
        trips = self.visits.groupby([periods.locate(self.visits["day"]), "trip"])["first"].min()
        trips = trips.rename_axis(["place", "trip"]).reset_index().sort_values(["place", "first", "trip"])
        number = (trips.groupby("place").cumcount() + 1).astype(str)
        return trips[["trip"]].assign(occasion=periods.labels(trips["place"].to_numpy()), survey=number)

    def by_survey(self, periods: Periods) -> pd.DataFrame:
        """A survey-level effort table: km of track, or 1 for a station's day."""
        visits = self.visits.assign(occasion=periods.labels(periods.locate(self.visits["day"])))
        effort = self.surveys(periods).merge(
            visits.groupby(["occasion", "trip", "detector"], as_index=False)["km"].sum()
        )
        is_station = effort["detector"].isin(self.detectors["detector"][shapely.area(self.detectors["shape"]) == 0])
        effort["effort"] = effort["km"].clip(lower=_LEAST_KM).round(6).mask(is_station, 1.0)
        effort = effort[["occasion", "survey", "detector", *["effort"] * (not is_station.all()), "trip"]]
        if not self.daily.columns.size:
            return effort
        daily = self.daily.reindex(pd.MultiIndex.from_frame(effort[["detector", "trip"]])).set_axis(effort.index)
        if "effort" in daily and "effort" in effort:
            daily["effort"] = daily["effort"].fillna(effort["effort"])
        return effort.assign(**daily)

    def tables(self, periods: Periods) -> dict[str, pd.DataFrame]:
        visits = self.visits.assign(place=periods.locate(self.visits["day"]))
        effort = visits.groupby(["place", "detector"], sort=False).agg(
            surveys=("trip", "nunique"), effort=("km", "sum")
        )
        effort = effort.reset_index().sort_values("place", kind="stable")
        effort.insert(0, "occasion", periods.labels(effort.pop("place").to_numpy()))
        effort = effort.round(6) if effort["effort"].any() else effort.drop(columns="effort")
        return {"detectors": self.detectors.drop(columns="shape"), "effort": effort}


def all_legs(tracks: Sequence[Track], recipe: Recipe, zone: ZoneInfo, account: Account) -> pd.DataFrame:
    """The legs of every file, each with its `day`. A trip is a local day unless the file names it."""
    parts = [make_legs(track, zone, account, recipe.max_gap_minutes, recipe.max_speed_kmh) for track in tracks]
    legs = pd.concat([part.assign(file=place) for place, part in enumerate(parts)], ignore_index=True)
    for file in legs["file"][legs["start"].isna()][:1]:
        raise OscrError(
            f"{tracks[file].ledger.source} has {parts[file]['km'].sum():,.1f} km of track, but no dates. Put the day in the "
            "file's name, like trip_2021-07-25.gpx, add a date column, or give track_date=2021-07-25."
        )
    legs["day"] = legs["start"].dt.floor("D")
    legs["named"] = legs["trip"] != ""
    legs.loc[legs.duplicated([*_ENDS, "start", "end", "trip", "reason"]) & (legs["reason"] == ""), "reason"] = _REPEAT
    legs["trip"] = legs["trip"].where(legs["named"], legs["day"].to_numpy("datetime64[D]").astype(str))
    if long := int((legs.groupby("trip")["day"].nunique() > 1).sum()):
        account.warnings.append(
            f"{long} named trips span several days. Each is one survey in an occasion: if a name is used again for "
            "another outing, make it unique."
        )
    return legs


def leg_lines(legs: pd.DataFrame, site: Site) -> np.ndarray:
    xy = site.projection.project(*legs[_ENDS].to_numpy().reshape(-1, 2).T)
    return shapely.linestrings(np.nan_to_num(xy, posinf=1e5, neginf=-1e5).reshape(-1, 2, 2))


def _shares(lines: np.ndarray, cells: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Pairs of line and cell, and the share of the line that lies in the cell."""
    length = shapely.length(lines)
    shapes = np.where(length > 0, lines, shapely.get_point(lines, 0))  # a boat at rest is still looking
    cell, line = shapely.STRtree(shapes).query(cells, predicate="intersects")
    shapely.prepare(cells)
    share, crossing = np.ones(len(line)), ~shapely.contains_properly(cells[cell], shapes[line]) & (length[line] > 0)
    share[crossing] = (
        shapely.length(shapely.intersection(lines[line[crossing]], cells[cell[crossing]])) / length[line[crossing]]
    )
    share /= np.bincount(line, share)[line].clip(min=1)  # a line along an edge lies in both cells
    return line[share > 1e-9], cell[share > 1e-9], share[share > 1e-9]


def refuse_strays(legs: pd.DataFrame, tracks: Sequence[Track], site: Site) -> None:
    """A whole file in the wrong place is a mistake, where a part of one is just a trip that went far."""
    for file, own in legs.groupby("file"):
        outside = own[own["reason"] == OUTSIDE]
        if not len(outside) or (own["reason"] == "").any():
            continue
        hints = site.projection.swap_hint(
            outside["longitude0"].to_numpy(), outside["latitude0"].to_numpy(), site.space.region
        )
        if (hints != "").any() or not (legs["reason"] == "").any():
            ledger, hint = tracks[file].ledger, max(hints) or "the track and the area do not meet"
            raise OscrError(
                f"{ledger.source}, row {ledger.rows[outside['place'].iloc[0]]}: no fix is in the state space, and {hint}. "
                "Check the positions, here and in the area."
            )
    if not (legs["reason"] == "").any():
        reasons = ", ".join(legs["reason"].unique()) or "no two fixes can be joined"
        raise OscrError(
            f"{tracks[0].ledger.source}: none of the track counts as effort ({reasons}). Check the file and the keys."
        )


def account_for_legs(legs: pd.DataFrame, tracks: Sequence[Track], account: Account, km_inside: float) -> None:
    """A row is used if any leg that ends at it is."""
    by_file = dict(list(legs.groupby("file")))
    for file, track in enumerate(tracks):
        own, ledger = by_file.get(file, legs[:0]), track.ledger
        ends = {reason: np.union1d(part["place"], part["next_place"]) for reason, part in own.groupby("reason")}
        idle = ~np.isin(np.arange(len(ledger.rows)), ends.pop("", []))
        for reason, places in ends.items():
            ledger.mark(places[idle[places]], reason, *[MERGED] * (reason == _REPEAT))
        ledger.mark(idle, "no other fix to join")
    km, counted = legs.groupby("reason")["km"].sum(), legs[legs["reason"] == ""]
    km[OUTSIDE] = km.get(OUTSIDE, 0) + km.pop("") - km_inside
    others = "; ".join(f"{length:,.2f} km {reason}" for reason, length in km.items() if length >= 0.005)
    account.readings.append(
        f"Tracks: {sum(len(track.fixes) for track in tracks):,} fixes, and {km_inside:,.2f} km of effort on "
        f"{counted['trip'].nunique():,} trips.{f' Not counted: {others}.' * bool(others)}"
    )


def track_effort(legs: pd.DataFrame, tracks: Sequence[Track], site: Site, recipe: Recipe, account: Account) -> Effort:
    cells = site.space.cut(recipe.detector_km2, recipe.shape, "detector_km2") if recipe.detector_km2 else site.cells
    searching = legs[legs["reason"] == ""]
    parts = []
    with progress.task("Measuring tracks", len(searching)) as advance:
        for start in range(0, len(searching), 100_000):
            some = searching[start : start + 100_000]
            line, cell, share = _shares(leg_lines(some, site), cells)
            parts.append(
                some.iloc[line][["trip", "named", "day", "start", "end"]].assign(
                    cell=cell, km=some["km"].to_numpy()[line] * share
                )
            )
            advance(len(some))
    pieces = pd.concat(parts) if parts else searching
    legs = legs.assign(reason=legs["reason"].mask((legs["reason"] == "") & ~legs.index.isin(pieces.index), OUTSIDE))
    refuse_strays(legs, tracks, site)
    account_for_legs(legs, tracks, account, pieces["km"].sum())
    visits = pieces.groupby(["cell", "trip", "day"], as_index=False).agg(
        km=("km", "sum"), named=("named", "any"), first=("start", "min"), last=("end", "max")
    )
    detectors = cell_tables(cells)[0].rename(columns={"cell": "detector"}).drop(columns="area").assign(shape=cells)
    if recipe.detector_km2:
        detectors["detector"] = "d" + detectors["detector"].str[1:]
    visits["detector"] = detectors["detector"].to_numpy()[visits["cell"]]
    return Effort(detectors.iloc[visits["cell"].unique()].reset_index(drop=True), visits.drop(columns="cell"))


def _daily(stations: Stations, changing: pd.Index) -> pd.DataFrame:
    """For each row. The `effort` of a whole deployment is more likely its length, so only that of a single day counts."""
    table = stations.table
    daily = stations.covariates()[changing.drop(["occasion", "survey", "trip", "effort"], errors="ignore")]
    if "effort" in table and "start" not in table and (table.numbers_or_nan("effort") >= 0).all():
        return daily.assign(effort=table.numbers("effort"))
    if "effort" in changing:
        table.notes.append(f"{table.source}: effort is not used. It needs a row and a number for each day.")
    return daily


def station_effort(stations: Stations, site: Site, ranges: Periods | None) -> Effort:
    table, xy = stations.table, site.projection.project(stations.longitude, stations.latitude)
    points, names = shapely.points(np.nan_to_num(xy, posinf=1e5)), table.cells["station"].to_numpy()
    hints = pd.Series(
        site.projection.swap_hint(stations.longitude, stations.latitude, site.space.region), table.cells.index
    )
    table.refuse(
        ~shapely.dwithin(site.space.region, points, STATION_REACH_KM),
        lambda row: (
            f"station {row['station']} is outside the state space" + f", and {hints[row.name]}" * bool(hints[row.name])
        ),
        "Correct its position, or widen buffer_km or shore_m.",
    )
    rows = pd.DataFrame({"detector": names, "x": xy[:, 0], "y": xy[:, 1]})
    table.refuse(
        np.hypot(*(xy - rows.groupby("detector").transform("first").to_numpy()).T) > STATION_REACH_KM,
        lambda row: f"station {row['station']} is far from where an earlier row puts it",
        "Correct the position, or give the new place its own name.",
    )
    days = stations.days if ranges is None else stations.days[ranges.locate(stations.days["day"]) >= 0]
    if not len(days):
        raise OscrError(f"{table.source}: no station ran in any of the occasions. Check the dates.")
    stations.ledger.mark(~np.isin(np.arange(len(table)), days["place"]), "outside the occasions")
    detectors = rows.groupby("detector", sort=False).mean().round(6)
    covariates = stations.covariates().groupby(names)
    steady = covariates.first().loc[:, covariates.nunique().max() == 1]
    detectors = detectors.assign(shape=shapely.points(detectors.to_numpy())).join(steady).reset_index()
    trips = days["day"].to_numpy("datetime64[D]").astype(str)
    daily = _daily(stations, changing=stations.covariates().columns.difference(steady.columns, sort=False))
    daily = daily.iloc[days["place"]].set_axis([days["detector"], trips])
    visits = days.drop(columns="place").assign(trip=trips, named=False, km=0.0, first=days["day"], last=days["day"])
    return Effort(detectors[detectors["detector"].isin(days["detector"])].reset_index(drop=True), visits, daily)
