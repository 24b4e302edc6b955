"""A small mask, analysed in a box of its own and at a finer resolution than the whole molecule."""
