"""One formula: its text to tokens, the tokens to a tree, and the tree to a value."""
