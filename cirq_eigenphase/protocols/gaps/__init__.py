"""The paper's route: each gap is measured to the end, and H follows from the gaps."""
