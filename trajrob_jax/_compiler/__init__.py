"""How programs are traced, batched, compiled and stored."""
