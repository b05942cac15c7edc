"""The stages of a joint fit, and their sequences."""
