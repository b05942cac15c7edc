"""The back end for large connected chips."""
