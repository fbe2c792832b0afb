"""Where solves happen and where their values are kept."""
