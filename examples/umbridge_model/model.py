"""Is a body still too hot after an hour? A UM-Bridge server does the solving.

Start server.py, beside this file, and then run

    mlsis run examples/umbridge_model/model.py:problem
"""

import os

import mlsis_dask as md

URL = os.environ.get("COOLING_SERVER", "http://127.0.0.1:4242")


def level(k):
    server = md.models.UMBridge(URL, "cooling", config={"level": k}, fails_above=100, timeout=60)
    return md.Level(server, cost=4**k)


inputs = {
    "temperature": md.lognormal(300, cov=0.1),  # K above the surroundings
    "rate": md.normal(2, std=0.25),  # per hour
}
problem = md.Problem([level(k) for k in range(3)], inputs, name="cooling")

if __name__ == "__main__":
    print(md.estimate(problem, seed=1))
