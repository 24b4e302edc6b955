"""The paper's group-invariant spectral embedding, with a file for each kind of data."""
