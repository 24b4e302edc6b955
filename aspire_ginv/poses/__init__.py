"""Poses from nothing: a map and the poses that give it, found together."""
