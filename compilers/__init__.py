"""Schedule and target in, Cirq moments out; checking and inspecting them."""
