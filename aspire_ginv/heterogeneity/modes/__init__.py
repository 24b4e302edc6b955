"""The linear model of a moving molecule: its mean, its modes, and each particle's likelihood of them."""
