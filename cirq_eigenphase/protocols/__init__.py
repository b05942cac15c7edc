"""What to measure. A protocol emits rounds of experiments and is sent their records."""
