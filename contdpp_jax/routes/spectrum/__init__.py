"""The route of Affandi, Fox and Taskar: choose eigenfunctions, then place points."""
