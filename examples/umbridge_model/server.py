"""A UM-Bridge server for a cooling body, solved with more time steps on each level.

It needs the `umbridge` package. Start it with `python server.py [PORT]`.
"""

import sys
from functools import partial

import umbridge
from aiohttp import web


class Cooling(umbridge.Model):
    """dT/dt = -rate · T for one hour, by Heun's method. T is the excess over the surroundings."""

    def get_input_sizes(self, config):
        return [2]

    def get_output_sizes(self, config):
        return [1]

    def supports_evaluate(self):
        return True

    def __call__(self, parameters, config):
        temperature, rate = parameters[0]
        steps = 4 ** (config["level"] + 1)
        for _ in range(steps):
            predicted = temperature - rate * temperature / steps
            temperature -= rate * (temperature + predicted) / (2 * steps)
        return [[temperature]]


if __name__ == "__main__":
    # serve_models has no option for the address, and would listen on every interface.
    web.run_app = partial(web.run_app, host="127.0.0.1")
    umbridge.serve_models([Cooling("cooling")], port=int(sys.argv[1]) if sys.argv[1:] else 4242)
