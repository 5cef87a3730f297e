"""What the two transform codecs share: the transform, envelopes, and frames to fit to."""
