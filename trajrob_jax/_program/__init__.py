"""The user's model as a program that can be read: traced once, then walked."""
