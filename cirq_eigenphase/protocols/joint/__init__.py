"""The joint fit's route: stages of fresh sequences, each planned from one fit of all before it."""
