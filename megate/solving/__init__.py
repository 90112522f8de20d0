"""What schemes are made of: the problem, the site stage, the endpoint stage and the check."""
