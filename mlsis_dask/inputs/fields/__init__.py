"""Random fields, as truncated Karhunen-Loève expansions."""
