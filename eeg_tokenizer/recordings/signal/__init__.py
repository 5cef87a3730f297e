"""Processing the samples: units, rates, filters, resampling and preprocessing."""
