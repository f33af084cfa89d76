"""What measured readings say about themselves: their noise, and their outliers."""
