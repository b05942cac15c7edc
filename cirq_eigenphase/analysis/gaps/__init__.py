"""The paper's route: from records to gaps, and from gaps to Hamiltonians."""
