"""The control logic of each method. It knows nothing of clusters, stores or terminals."""
