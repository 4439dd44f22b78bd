"""Settings, links, the current run and its background work. None of it needs a browser."""
