"""Users' files to a `Stack`."""
