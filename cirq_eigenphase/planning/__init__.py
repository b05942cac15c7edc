"""What to spend the shots on, with a folder for each method."""
