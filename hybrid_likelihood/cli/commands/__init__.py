"""The commands. Typer takes each one's options from its signature, and its help from its docstring."""
