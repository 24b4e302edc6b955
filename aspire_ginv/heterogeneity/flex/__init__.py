"""Smooth displacement fields, and the map with every particle straightened."""
