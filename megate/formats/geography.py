"""Link delays from where the sites are."""

from collections.abc import Sequence

import numpy as np

from megate.errors import InputError
from megate.formats.units import quoted
from megate.model.arrays import Floats, Ints, sum_by

EARTH_RADIUS_KM = 6371.0
FIBRE_KM_PER_MS = 200.0
SHORTEST_KM = 10.0  # two sites of one city often share their coordinates
_SETTLING_ROUNDS = 100


def parse_coordinates(longitude: object, latitude: object) -> tuple[float, float]:
    try:
        x, y = float(str(longitude)), float(str(latitude))
    except ValueError:
        x = y = np.nan
    if not on_earth(x, y):
        found = f"{quoted(longitude)} and {quoted(latitude)}"
        raise InputError(f"expected a longitude and a latitude in degrees, found {found}")
    return x, y


def on_earth(longitude: float, latitude: float) -> bool:
    return abs(longitude) <= 360 and abs(latitude) <= 90


def fibre_delays(
    coordinates: Sequence[tuple[float, float] | None], src: Ints, dst: Ints
) -> tuple[Floats, Floats]:
    """Each link's delay in ms, NaN where unknown: from the coordinates given, and with the rest estimated."""
    longitude, latitude = np.radians([where or (np.nan, np.nan) for where in coordinates]).T
    flat = np.cos(latitude)
    points = np.array([flat * np.cos(longitude), flat * np.sin(longitude), np.sin(latitude)])
    return _delays(points, src, dst), _delays(_amid_neighbours(points, src, dst), src, dst)


def _delays(points: Floats, src: Ints, dst: Ints) -> Floats:
    chord = np.linalg.norm(points[:, src] - points[:, dst], axis=0)
    km = 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chord / 2, 1))
    return np.asarray(np.maximum(km, SHORTEST_KM) / FIBRE_KM_PER_MS)


def _amid_neighbours(points: Floats, src: Ints, dst: Ints) -> Floats:
    """Move each site without coordinates to the middle of its neighbours.

    One default delay for its links would turn an unplaced junction into a shortcut across an ocean.
    """
    unknown = np.isnan(points[0])
    site, neighbour = np.concatenate([src, dst]), np.concatenate([dst, src])
    site, neighbour = site[unknown[site]], neighbour[unknown[site]]
    points = points.copy()
    for _ in range(_SETTLING_ROUNDS):
        pull = np.array([sum_by(site, axis, len(unknown)) for axis in np.nan_to_num(points[:, neighbour])])
        length = np.linalg.norm(pull, axis=0)
        np.divide(pull, length, out=points, where=length > 0)
    return points
