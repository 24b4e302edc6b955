"""Maps reconstructed from the particles themselves.

`reading` turns images into sections, and `halves` adds those up over a stack, by `volumes.reconstruction`.
`sharpening` takes two half maps to a finished one, by way of `mask` and `fsc`. `frames` filters the maps of a
movie.
"""
