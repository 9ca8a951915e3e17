"""From the settings of a mask to its values on a map's grid."""
