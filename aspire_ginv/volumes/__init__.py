"""What all work in 3D shares: sections of images, slices of maps, and their filters."""
