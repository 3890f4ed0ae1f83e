"""Inverses of the Hessian of a sum of squares: exact ones, and approximate ones to precondition."""
