"""The applications of Affandi, Fox and Taskar. The public names are at the top level."""
