"""From dynamics or samples to a linear time-varying system."""
