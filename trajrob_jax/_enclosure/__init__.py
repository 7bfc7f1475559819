"""Running a program on sets: one interpreter, and two arithmetics that keep their signs."""
