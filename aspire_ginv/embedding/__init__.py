"""One embedding from start to end, with a file for each kind of data."""
