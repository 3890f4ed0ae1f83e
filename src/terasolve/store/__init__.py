"""Our Zarr layout, and its integrity."""
