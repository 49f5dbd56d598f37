"""From files of sound to raw features. Libraries do the reading, the resampling and the features."""
