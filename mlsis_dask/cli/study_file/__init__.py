"""Study files: a problem, a method and a cluster in TOML.

The format is public. A file with ``format = 1`` must keep its meaning in every later version.
"""
