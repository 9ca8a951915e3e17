"""The layout of operators in a stored file, which docs/reference/file-format.md describes."""
