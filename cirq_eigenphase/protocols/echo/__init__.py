"""ZZ alone, from echoes: the staged run, and what it concludes."""
