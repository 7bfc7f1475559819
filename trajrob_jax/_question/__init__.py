"""What is asked of a system: the blocks, the other sources of deviation, and the metric."""
