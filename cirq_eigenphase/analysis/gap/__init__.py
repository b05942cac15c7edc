"""From records to gaps: phases, extrapolation and health checks."""
