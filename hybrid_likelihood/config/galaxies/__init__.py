"""From the settings of counts and shear to maps, noise and redshifts."""
