"""The cost J(λ) and its cuts, by Riccati equations backward and forward in time."""
