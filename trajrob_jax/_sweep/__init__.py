"""Many analyses, in bounded memory and on all the hardware."""
