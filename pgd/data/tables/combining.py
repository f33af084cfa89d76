"""From one row a reading to each case's arrays."""

import numpy as np
import pandas as pd

from pgd.data.tables.columns import AXES, FOOTPRINT
from pgd.data.tables.naming import Naming
from pgd.inference import Case, Readings


def combine(frame: pd.DataFrame, naming: Naming, noise: float | None) -> tuple[list[Case], np.ndarray]:
    """The cases that have readings, each sorted by field and place, and for each row the number of its place."""
    case, present = pd.factorize(naming.number[frame["at"].to_numpy()])
    field = frame["field"].to_numpy(int)
    axes, sides = ([frame[key].to_numpy() for key in keys if key in frame] for keys in (AXES, FOOTPRINT))
    order, starts = _sorted(case * (field.max() + 2) + field + 1, *axes, *sides)
    place = np.empty(len(order), int)
    place[order] = starts.cumsum() - 1
    first = order[starts]
    value, sigma = frame["value"].to_numpy(), frame["sigma"].fillna(np.nan if noise is None else noise).to_numpy()
    value, sigma = _means(value, sigma, place, first) if len(first) < len(order) else (value[first], sigma[first])
    points, boxes = (np.column_stack([column[first] for column in part]) if part else None for part in (axes, sides))
    readings = Readings(field[first], np.asarray(points), value, sigma, boxes)
    rows, stations = frame["row"].to_numpy()[first], _stations(frame, first)
    ends = np.searchsorted(case[first], np.arange(len(present) + 1))
    cases = [
        Case(
            index,
            naming.names[number],
            readings.select(span := slice(ends[index], ends[index + 1])),
            rows=rows[span],
            time=naming.times[number],
            stations=None if stations is None else stations[span],
        )
        for index, number in enumerate(present)
    ]
    return cases, place


def _means(value: np.ndarray, sigma: np.ndarray, place: np.ndarray, first: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Readings at one place become their precision-weighted mean, and exact ones outrank noisy ones.

    Exact readings that disagree show their own noise, and get the standard error of their mean.
    """
    sharp = ~(sigma > 0)
    exact, unstated = np.bincount(place, sharp), np.bincount(place, np.isnan(sigma)) > 0
    weight = np.where(exact[place] > 0, sharp, np.fmax(sigma, 1e-100) ** -2.0)
    total, offset = np.bincount(place, weight), value - value[first][place]
    shift = np.bincount(place, weight / total[place] * offset)
    scatter = np.bincount(place, sharp * (offset - shift[place]) ** 2) / np.maximum(exact * (exact - 1), 1)
    return value[first] + shift, np.where(unstated, np.nan, np.sqrt(np.where(exact > 0, scatter, 1 / total)))


def _sorted(group: np.ndarray, *columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The order by `group` and the `columns`, and where a new place starts in it. One key sorts faster than many."""
    key = group.astype(np.int64)
    for values in columns:
        rank, distinct = pd.factorize(values + 0.0, sort=True)
        if (int(key.max()) + 1) * len(distinct) >= 2**62:
            key = pd.factorize(key, sort=True)[0]
        key = key * len(distinct) + rank
        if len(distinct) == len(values):
            return np.argsort(key), np.ones(len(key), bool)
    order = np.argsort(key, kind="stable")
    return order, np.append(True, np.diff(key[order]) > 0)


def _stations(frame: pd.DataFrame, first: np.ndarray) -> np.ndarray | None:
    """An `id` that is new in every row, though the places come again, counts rows and names no station."""
    if "station" not in frame:
        return None
    names = frame["station"].array
    counts_rows = len(pd.unique(names.codes)) == frame["row"].nunique() > frame["x"].nunique() * 1.5
    if counts_rows and not frame.duplicated("station").any():
        return None
    return np.asarray(names.categories, object)[names.codes[first]]
