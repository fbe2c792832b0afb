"""Uncertain inputs: their laws, their dependence, and the map from standard normal space."""
