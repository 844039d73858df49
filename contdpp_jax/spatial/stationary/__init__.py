"""The stationary models, and the tables of them that draws and scores share."""
