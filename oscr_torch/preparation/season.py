"""A study from tracks or stations, sightings and receivers."""

from collections.abc import Callable, Sequence
from pathlib import Path
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import shapely

from oscr_torch import progress
from oscr_torch.errors import OscrError
from oscr_torch.field.formats.sightings import Sightings, read_sightings
from oscr_torch.field.formats.stations import Stations, read_stations
from oscr_torch.field.formats.tracks import Track, read_track
from oscr_torch.field.geometry.layers import LAYERS, TABLES, read_layer
from oscr_torch.field.geometry.projection import middle
from oscr_torch.field.tables.account import USED, examples
from oscr_torch.field.tables.periods import CALENDARS, Periods
from oscr_torch.field.tables.source import Reader
from oscr_torch.preparation.animals import animal_tables
from oscr_torch.preparation.draft import Draft
from oscr_torch.preparation.effort import Effort, all_legs, leg_lines, station_effort, track_effort
from oscr_torch.preparation.encounters import (
    SNAPPED,
    on_known_trips,
    place_sightings,
    sighting_rows,
    with_counts_and_losses,
)
from oscr_torch.preparation.recipe import Recipe
from oscr_torch.preparation.recording import Recording, type_from_data
from oscr_torch.preparation.site import Site, choose_projection, choose_zone, survey_area
from oscr_torch.preparation.transects import place_on_lines, searched_legs, segment_table

Placer = Callable[[Sightings, pd.DataFrame], pd.DataFrame]
"""Matches sightings to the effort, adds their table to the draft, and returns those that count."""


def _read_tracks(recipe: Recipe, reader: Reader) -> list[Track]:
    files, tracks = reader.files(recipe.tracks, (".gpx", *TABLES, *LAYERS)), []
    with progress.task("Reading tracks", len(files) * (len(files) > 1)) as advance:
        for path in files:
            tracks.append(read_track(path, reader, recipe.track_date))
            advance(len(files) > 1)
    return tracks


def _site_of_area(path: Path, recipe: Recipe, reader: Reader) -> tuple[Site, ZoneInfo]:
    layer = read_layer(path)
    degrees = layer.degrees(shapely.get_coordinates(layer.shapes))
    projection = choose_projection(reader, *degrees)
    site = Site.of(recipe, reader, survey_area(layer, projection), recipe.buffer_km or 0.0, projection)
    return site, choose_zone(recipe, reader, middle(*degrees)[0])


def _site_around(degrees: np.ndarray, recipe: Recipe, reader: Reader) -> Site:
    """With no area given, it is the convex hull of the effort."""
    if recipe.buffer_km is None:
        raise OscrError("Give area=FILE, or buffer_km= to make the state space around the effort: 3 or 4 times sigma.")
    projection = choose_projection(reader, *degrees.T)
    hull = shapely.multipoints(projection.project(*degrees.T)).convex_hull
    return Site.of(recipe, reader, hull, recipe.buffer_km, projection)


def _locate(
    recipe: Recipe, reader: Reader
) -> tuple[Site, ZoneInfo, Sequence[Track], pd.DataFrame | None, Stations | None]:
    # The area comes first, so that a grid that is too large is refused before any long read.
    known = _site_of_area(recipe.area, recipe, reader) if recipe.area else None
    tracks = _read_tracks(recipe, reader)
    stations = read_stations(recipe.stations, reader) if recipe.stations else None
    fixed = [np.column_stack([stations.longitude, stations.latitude])] if stations else []
    if known is None:
        places = np.vstack([*fixed, *(track.fixes[["longitude", "latitude"]] for track in tracks)])
        zone = choose_zone(recipe, reader, middle(*places.T)[0] if len(places) else 0)
    else:
        zone = known[1]
    legs = all_legs(tracks, recipe, zone, reader.account) if tracks else None
    if known is not None:
        return *known, tracks, legs, stations
    if legs is not None:
        searched = legs[legs["reason"] == ""] if (legs["reason"] == "").any() else legs
        fixed += [searched[[f"longitude{end}", f"latitude{end}"]].to_numpy() for end in (0, 1)]
    return _site_around(np.vstack(fixed), recipe, reader), zone, tracks, legs, stations


def surveyed_periods(days: pd.Series, ranges: Periods | None, recipe: Recipe, reader: Reader) -> Periods:
    """Time without effort makes no occasion."""
    if ranges is None:
        return Periods.of_calendar(recipe.occasions, days.to_numpy())
    periods = ranges.holding(days)
    if len(idle := ranges.table["occasion"][~ranges.table["occasion"].isin(periods.table["occasion"])]):
        reader.account.warnings.append(
            f"{recipe.occasions}: {len(idle)} occasions had no effort, and are left out ({examples(idle)})."
        )
    return periods


def _draft_detectors(
    draft: Draft, efforts: list[Effort], ranges: Periods | None, site: Site, recipe: Recipe, reader: Reader
) -> tuple[Periods, Placer]:
    if len(efforts) > 1:
        reader.account.warnings.append(
            "Stations and tracks see animals at different rates. Fit with formula.beta0=kind."
        )
    effort = sum(efforts[1:], efforts[0])
    periods = surveyed_periods(effort.visits["day"], ranges, recipe, reader)
    trips = effort.visits.groupby(periods.locate(effort.visits["day"]))["trip"].nunique()
    draft.tables |= effort.tables(periods) | {"occasions": periods.occasions().assign(trips=trips.to_numpy())}

    by_survey = effort.by_survey(periods)

    def record(recording: Recording) -> None:
        draft.info |= recording.info()
        if recording.by_survey:
            draft.tables["effort"] = by_survey
            draft.tables["detectors"] = draft.tables["detectors"].drop(columns=effort.daily.columns, errors="ignore")
        elif changing := [name for name in effort.daily if name not in effort.detectors]:
            reader.account.warnings.append(
                f"{recipe.stations}: {', '.join(changing)} changes within a station, and is not carried over. "
                "by_survey=true keeps it."
            )

    def place(sightings: Sightings, rows: pd.DataFrame) -> pd.DataFrame:
        found = place_sightings(sightings, rows, effort, periods, site, recipe)
        found = with_counts_and_losses(found, sightings, recipe)
        detector_type = type_from_data(recipe, by_survey, on_known_trips(found, sightings, recipe), reader.account)
        record(recording := Recording.of(recipe, detector_type, bool(found["removed"].any())))
        in_order = found.sort_values("time", kind="stable") if recording.detector_type == "multi" else found
        seen = recording.kept(in_order, sightings.ledger, "same animal, place and trip", reader.account)
        seen = seen.sort_values("place")
        sightings.ledger.mark(seen["place"][seen["snapped"]], SNAPPED, USED)
        draft.tables["encounters"] = recording.encounters(seen)
        return seen[["place", "individual", "occasion", "detector"]]

    if not recipe.sightings:
        record(Recording.of(recipe))
    return periods, place


def _draft_transects(
    draft: Draft, legs: pd.DataFrame, ranges: Periods | None, site: Site, recipe: Recipe, reader: Reader
) -> tuple[Periods, Placer]:
    periods = surveyed_periods(legs["day"], ranges, recipe, reader)
    draft.tables |= {"transects": segment_table(legs, periods), "occasions": periods.occasions()}
    draft.info |= {"truncation": recipe.truncate_km} if recipe.truncate_km else {}

    def place(sightings: Sightings, rows: pd.DataFrame) -> pd.DataFrame:
        seen = place_on_lines(sightings, rows, legs, draft.tables["transects"], periods, site, recipe)
        draft.tables["sightings"] = seen.drop(columns="place")
        return seen

    return periods, place


def draft_season(recipe: Recipe, reader: Reader) -> Draft:
    ranges = None if recipe.occasions in CALENDARS else Periods.read(Path(recipe.occasions).expanduser(), reader)
    site, zone, tracks, legs, stations = _locate(recipe, reader)
    if legs is None and stations is None:
        return Draft(site.tables(recipe, reader, None, zone), site.info())
    draft = Draft({}, site.info() | {"timezone": zone.key})
    if legs is not None:
        if ranges is not None:
            legs.loc[(ranges.locate(legs["day"]) < 0) & (legs["reason"] == ""), "reason"] = "outside the occasions"
        draft.tracks = shapely.get_coordinates(leg_lines(legs[legs["reason"] == ""], site)).reshape(-1, 2, 2)
    if recipe.transects:
        searched = searched_legs(legs, tracks, site, recipe, reader.account)
        periods, place = _draft_transects(draft, searched, ranges, site, recipe, reader)
    else:
        efforts = [] if legs is None else [track_effort(legs, tracks, site, recipe, reader.account)]
        efforts += [] if stations is None else [station_effort(stations, site, ranges)]
        periods, place = _draft_detectors(draft, efforts, ranges, site, recipe, reader)
    draft.tables |= site.tables(recipe, reader, periods, zone)
    if recipe.sightings:
        extras = ["removed"] * (not recipe.transects) + ["count"] * (recipe.detector_type == "count")
        sightings = read_sightings(recipe.sightings, reader, recipe.traits, stations is not None, extras)
        rows = sighting_rows(sightings, site, zone, ranges)
        seen = place(sightings, rows)
        draft.tables |= animal_tables(sightings, seen, recipe, reader, site, periods, zone)
        lost = sightings.ledger.left_out[rows.index]
        draft.sightings, draft.strays = (
            shapely.get_coordinates(rows["point"][own].to_numpy()) for own in (~lost, lost)
        )
    return draft
