"""From gaps to Hamiltonians: recovery, likelihood and distance."""
