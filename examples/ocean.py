"""Made-up data to try pgd on: eight years of a monthly sea temperature in `ocean.nc`, and 40 readings in `buoys.csv`.

python examples/ocean.py
"""

import numpy as np
import pandas as pd
import xarray
from scipy.ndimage import gaussian_filter


def main() -> None:
    rng, time = np.random.default_rng(0), pd.date_range("2012-01", periods=97, freq="MS")
    lat, lon = np.arange(-30.0, 31, 4), np.arange(-180.0, -99, 4)
    season = np.cos(2 * np.pi * (time.month.to_numpy() - 8) / 12)[:, None, None] * lat[:, None] / 10
    weather = 12 * gaussian_filter(rng.standard_normal((len(time), len(lat), len(lon))), (1, 2, 2))
    land = lat[:, None] + lon > -90
    values = np.where(land, np.nan, 28 - (lat[:, None] / 10) ** 2 + season + weather)
    sst = xarray.DataArray(values, {"time": time, "lat": lat, "lon": lon}, name="sst", attrs={"units": "degC"})
    with open("ocean.nc", "xb") as file:  # never over a file of yours
        file.write(sst[:-1].to_netcdf(engine="scipy"))
    buoys = sst[-1].to_dataframe().dropna().sample(40, random_state=rng).reset_index()
    buoys[["lon", "lat", "sst"]].round(2).to_csv("buoys.csv", index=False, mode="x")


if __name__ == "__main__":
    main()
