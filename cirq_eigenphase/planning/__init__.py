"""Step, nodes, depths and shots, with the paper's constants beside ours."""
