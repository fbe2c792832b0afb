"""A result, the form in which it is stored, and its numbers in words."""
