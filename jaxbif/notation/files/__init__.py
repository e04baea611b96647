"""A whole model file: its bytes to text, the text to sections, and those to a specification."""
