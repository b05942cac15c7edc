"""The fit of counts from any circuits of single-qubit gates and waits."""
