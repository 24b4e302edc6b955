"""From particle images to distances that ignore in-plane rotation."""
