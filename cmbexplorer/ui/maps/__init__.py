"""The maps on the page: layers, colours, painting and the canvas."""
