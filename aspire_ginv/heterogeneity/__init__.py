"""The analysis in 3D: how particles of one molecule differ, and how many are of each kind."""
