"""The search in a subspace of signals, which proposes multipliers and proves a lower bound."""
