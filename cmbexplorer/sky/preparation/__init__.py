"""What maps go through to become an observation, whether they come as arrays or as files."""
