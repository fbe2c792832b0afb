"""The user's own code: loading it, sending it to workers, and fingerprinting it."""
