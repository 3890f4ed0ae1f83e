"""Matrices as lists of row blocks, and the one piece of code that runs a pass over them."""
