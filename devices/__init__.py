"""Targets, and simulations of them."""
