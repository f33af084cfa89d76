"""Makes up an archive of daily rain, and gauges on one more day: `python examples/showers.py`.

It writes `showers.nc` and `gauges.csv`.
"""

import numpy as np
import pandas as pd
import xarray
from scipy.ndimage import gaussian_filter

DAYS, GAUGES = 400, 25
source = np.random.default_rng(0)
lat, lon = np.linspace(44, 49, 14), np.linspace(2, 10, 18)

weather = gaussian_filter(source.normal(size=(DAYS + 1, len(lat), len(lon))), (0, 2, 2), truncate=8)
weather = weather / weather.std(0) + 0.7 * source.normal(size=(DAYS + 1, 1, 1))
weather[-1] += 0.4 - weather[-1].mean()  # a wet day
rain = (6 * np.maximum(weather - 0.3, 0) ** 1.7).round(1)

days = pd.date_range("2020-01-01", periods=DAYS)
fields = {"rain": (("time", "lat", "lon"), rain[:-1], {"units": "mm"})}
xarray.Dataset(fields, {"time": days, "lat": lat, "lon": lon}).to_netcdf("showers.nc")

row, column = np.divmod(source.choice(rain[0].size, GAUGES, replace=False), len(lon))
pd.DataFrame({"lon": lon[column], "lat": lat[row], "rain": rain[-1, row, column]}).to_csv("gauges.csv", index=False)
