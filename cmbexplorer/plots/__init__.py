"""HoloViews objects from plain arrays, which compose with `*` and `+`."""
