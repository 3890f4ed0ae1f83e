"""A job file, run as stages."""
