"""One page for a design review, from the public results alone."""
