"""States, positions and their shares, fitted to the particles' likelihoods of the modes' coefficients."""
