"""A plant and a question, as a family of LQ problems that is affine in the multipliers λ."""
