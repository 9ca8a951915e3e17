"""What the validations share."""
