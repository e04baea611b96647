"""Maps that depend on the step: through its index, or through noise."""
