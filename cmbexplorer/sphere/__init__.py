"""The sphere: HEALPix faces, harmonics, resampling and projections."""
