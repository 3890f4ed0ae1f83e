"""Solves that sketch the problem itself (Hogue, 2020, ch. 4 and 6)."""
