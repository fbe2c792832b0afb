"""Section 5 of the MLSIS paper: `python -m experiments.paper.run`, then `.draw`."""
