"""The steps from theory spectra to what a pair of channels sees.

`effect` defines the interface, and `instrument` has the table that registers effects under their names.
`observation` reads the likelihood's options and puts the effects that they ask for in order.
"""
