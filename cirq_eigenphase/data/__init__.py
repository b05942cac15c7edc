"""Immutable values, and how they serialise."""
