"""A user's trends and covariates, and the places at which they are evaluated."""
