"""A result, its stored form, and the ways to look at it."""
