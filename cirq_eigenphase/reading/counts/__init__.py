"""Reading the tables of counts that labs have."""
