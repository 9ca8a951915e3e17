"""What only maps of counts and of shear need."""
