"""Reading linear systems from the files that people save."""
