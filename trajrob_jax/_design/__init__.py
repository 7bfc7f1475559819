"""Controller design and tuning."""
