"""The derivatives of the reliability index by each input's mean and standard deviation."""
