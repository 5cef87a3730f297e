"""Labels from the files beside a recording."""
