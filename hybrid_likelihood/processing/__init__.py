"""What an instrument's pipeline did to the sky and the noise before a map was stored."""
