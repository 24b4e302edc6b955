"""Maps reconstructed from the particles themselves.

`reading` turns images into sections, `insertion` and `sums` add those up, and `halves` drives both over a
stack. `sharpening` takes two half maps to a finished one, by way of `mask` and `fsc`. `frames` filters the
maps of a movie.
"""
