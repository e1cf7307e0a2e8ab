"""A question about some fitted models, in a user's own words. It prints nothing."""
