"""What is estimated: a problem, its levels, and systems of limit states."""
