"""Maps reconstructed from the particles themselves."""
