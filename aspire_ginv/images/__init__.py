"""Images on one working grid, with their CTF, mask and background."""
