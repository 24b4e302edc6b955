"""Rigid bodies: which parts move, about what axis, and by how much in each particle."""
