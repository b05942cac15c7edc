"""ZZ alone, from echoes: the model of a probe's signal, its fit, and the checks."""
