"""What `jaxbif bench` does: check a device's answers, tune for it and time it."""
