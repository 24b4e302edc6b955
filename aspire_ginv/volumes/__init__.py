"""Slices, reconstruction and modes in 3D."""
