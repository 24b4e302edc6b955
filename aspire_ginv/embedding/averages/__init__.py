"""Aligned, CTF-corrected 2D averages of the images."""
