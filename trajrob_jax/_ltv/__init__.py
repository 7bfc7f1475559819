"""The linear time-varying system, as plain arrays."""
