"""What the failure samples show: failure modes, most likely points and importance factors."""
