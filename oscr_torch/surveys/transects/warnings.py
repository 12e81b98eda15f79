"""What a reader of a line-transect fit has to be told about its distances."""

from collections.abc import Iterator, Mapping

from oscr_torch.study.study import Study, metres_in


def distance_warnings(study: Study, functions: Mapping[str, str]) -> Iterator[str]:
    sightings, metres = study.sightings, metres_in(study)
    if metres and (usual := metres * sightings["distance"].median()) < 20:
        yield (
            f"Half of the sightings are within {usual:.2g} m of the lines. If they have the observer's position and not the "
            "animal's, the estimates are wrong: prepare the study without transects=true."
        )
    # A half-normal distance is over 7 times the median about once in 400,000 sightings.
    limit = 7 * sightings.groupby("platform")["distance"].transform("median")
    if len(far := sightings[(sightings["distance"] > limit) & (sightings["platform"].map(functions) == "half_normal")]):
        worst = far.loc[far["distance"].idxmax()]
        yield (
            f"{len(far)} sightings are too far from the lines for half-normal detection, such as {worst['individual']} on "
            f"survey {worst['survey']}, at {worst['distance']:.3g}. Check their positions; then set a truncation, or use "
            "detection=hazard_rate."
        )
