"""A sign whose load comes from 48 measured wind speeds, and what so few values can say.

The daily mean wind speeds at Seattle from 2012 to 2015 are public-domain data of the US National
Oceanic and Atmospheric Administration (NOAA), as the package `vega_datasets` ships them. Install
that, then run `python examples/wind_measurements.py`. The sign is invented, and the seasons are
ignored: the months are taken as independent and alike.
"""

from vega_datasets import local_data

import mlsis_dask as md

AIR_DENSITY = 1.25  # kg/m³

weather = local_data.seattle_weather()
monthly_maxima = weather.resample("MS", on="date")["wind"].max()  # m/s
wind = md.from_data(monthly_maxima)


def margin(strength, gust_factor, wind):
    return strength - AIR_DENSITY / 2 * (gust_factor * wind) ** 2


problem = md.Problem(
    margin,
    {
        "strength": md.lognormal(1200, cov=0.1),  # Pa
        "gust_factor": md.lognormal(2.5, cov=0.1),  # the peak over the daily mean
        "wind": wind,
    },
    name="a sign in one month's wind",
)

if __name__ == "__main__":
    print(wind.fits.to_string())
    print(md.estimate(problem, seed=1))
