"""What is estimated: levels, inputs and their map from standard normal space."""
