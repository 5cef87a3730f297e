"""From one recording to its rows: windows of it, or its trials."""
