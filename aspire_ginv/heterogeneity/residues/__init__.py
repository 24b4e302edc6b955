"""The findings by chain and residue of an atomic model, which names them and never shapes them."""
