"""The worst case of a linear system without blocks, which needs no search."""
