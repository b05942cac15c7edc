"""What results say of other circuits: a noise model, and gates that make up for the errors."""
