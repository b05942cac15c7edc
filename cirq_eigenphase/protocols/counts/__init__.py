"""Learning the coherent error of a layer of two-qubit gates."""
