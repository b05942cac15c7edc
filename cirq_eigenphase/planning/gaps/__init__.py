"""Step, nodes, depths and shots for gaps, with the paper's constants beside ours."""
