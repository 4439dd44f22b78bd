"""The adaptive model at work: its terms in each pixel, its zero levels, and learning it."""
