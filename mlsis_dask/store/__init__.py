"""What is kept on disk: solved values and results, in Zarr files under one writer's lock."""
