"""Long validations. Run one with `make validation-NAME`; each writes to output/validation."""
