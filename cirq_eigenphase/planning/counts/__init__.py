"""The choice of cycles for a layer of gates."""
