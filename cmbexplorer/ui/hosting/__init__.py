"""The server, the notebook, uploads, and every reach into Bokeh's and Panel's private parts."""
