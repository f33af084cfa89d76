"""Made-up data to try pgd on: eight daily images of a sea, each half cloud, in `cloudy.nc`, and a buoy in `buoy.csv`.

python examples/clouds.py
"""

import numpy as np
import pandas as pd
import xarray
from scipy.ndimage import gaussian_filter


def main() -> None:
    rng, time = np.random.default_rng(0), pd.date_range("2024-05-01", periods=8)
    lat, lon = np.arange(35, 37, 0.125), np.arange(-5, -2, 0.125)
    shape = len(time), len(lat), len(lon)
    truth = 19 - (lat[:, None] - 36) + 10 * gaussian_filter(rng.standard_normal(shape), (2, 2, 2))
    clouds = gaussian_filter(rng.standard_normal(shape), (0, 2, 2)) > 0
    sea = lat[:, None] - lon < 41
    sst = ("time", "lat", "lon"), np.where(sea & ~clouds, truth, np.nan), {"units": "degC"}
    data = xarray.Dataset(
        {"sst": sst, "mask": (("lat", "lon"), sea.astype("int8"))}, {"time": time, "lat": lat, "lon": lon}
    )
    with open("cloudy.nc", "xb") as file:  # never over a file of yours
        file.write(data.to_netcdf(engine="scipy"))
    buoy = {"time": time, "lon": lon[12], "lat": lat[6], "sst": truth[:, 6, 12] + rng.normal(0, 0.05, 8), "sigma": 0.05}
    pd.DataFrame(buoy).round({"sst": 2}).to_csv("buoy.csv", index=False, mode="x")


if __name__ == "__main__":
    main()
