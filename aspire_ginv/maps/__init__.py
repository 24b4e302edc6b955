"""Maps from the particles themselves: half maps, their FSC and sharpening, and a movie's frames."""
