"""Tables, plots, circuit pictures and the report, drawn from plain values."""
