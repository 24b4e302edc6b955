"""From distances to coordinates. Nothing here knows of images or atoms."""
