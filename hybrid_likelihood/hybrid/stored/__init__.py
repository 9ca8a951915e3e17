"""The layout of operators in a stored file, which docs/file-format.md describes."""
