"""Reading Hamiltonians as people hold them. Nothing here evaluates code."""
