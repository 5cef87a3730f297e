"""What the two transform codecs share: settings, the transform, envelopes and fitting data."""
