"""Learning a sparse, local Hamiltonian."""
