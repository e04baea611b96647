"""Grid to tiles to devices to a dataset or a store. Only this layer knows the platform."""
