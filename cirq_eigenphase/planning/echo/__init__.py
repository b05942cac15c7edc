"""ZZ alone, from echoes: the depth and shots of each stage, and its circuits."""
