"""The experiments of Affandi, Fox and Taskar (2013)."""
