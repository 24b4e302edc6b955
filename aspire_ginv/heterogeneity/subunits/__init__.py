"""The states of the subunits of a symmetric molecule, and their coupling."""
