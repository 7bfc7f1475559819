"""What the user writes: models, their events, and their traced form."""
