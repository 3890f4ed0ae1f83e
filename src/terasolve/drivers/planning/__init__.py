"""The plan of a solve with a ``store``, and the forecast of a dry run."""
