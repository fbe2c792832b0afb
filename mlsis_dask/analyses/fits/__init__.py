"""How far a failure probability depends on the laws that were fitted to measurements."""
