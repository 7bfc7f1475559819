"""The files that people save, and those that this library writes."""
