"""An atomic model in the map: where it lies, and the findings by chain and residue."""
