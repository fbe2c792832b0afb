"""A result: its figures, its datasets and its summary in words."""
