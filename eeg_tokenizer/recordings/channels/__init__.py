"""Which channels a recording has, and which are kept: labels, references, montages, groups."""
