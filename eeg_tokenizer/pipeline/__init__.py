"""The work behind `EEGTokenizer`'s methods: recordings through a codec to tokens, and back."""
