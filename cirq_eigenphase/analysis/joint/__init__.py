"""One fit of all phases, for H and for the pulses that measured it."""
