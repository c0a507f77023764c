"""Each library's fitted models, made to look alike."""
