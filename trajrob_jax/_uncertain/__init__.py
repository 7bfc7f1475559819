"""A model that says by name what is uncertain, and its lowering to a `Model` and a question."""
