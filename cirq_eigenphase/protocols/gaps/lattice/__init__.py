"""Learning and certifying on a graph, with many probes at once. It has no proof."""
