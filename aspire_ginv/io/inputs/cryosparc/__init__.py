"""cryoSPARC's tables."""
