"""What was observed: maps, masks, beams, noise and the fiducial spectrum, and the readers of their files."""
