"""Reasons to read a result with care, in plain words."""
